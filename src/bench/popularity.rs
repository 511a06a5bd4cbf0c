//! Which item is asked for next: uniform or Zipf, in a few nanoseconds either way.

use fastrand::Rng;

/// Ranks share a column with neighbours that are within this fraction of them, and so are as
/// popular to within a percent. The 256 most popular have a column each.
const RANKS_PER_COLUMN_DIVISOR: u32 = 128;
/// A prime that scatters ranks over item numbers, so that hot items are not stored side by side.
const SCATTER: u64 = 2_654_435_761;

/// A distribution over the item numbers below a count.
#[derive(Clone, Debug)]
pub struct Popularity {
    items: u32,
    /// Walker's alias table over ranges of ranks. Empty when uniform.
    columns: Vec<Column>,
}

#[derive(Clone, Copy, Debug)]
struct Column {
    first_rank: u32,
    ranks: u32,
    /// The chance, out of 2^32, that a draw stays here instead of going to `alias`.
    stay: u32,
    alias: u32,
}

impl Popularity {
    /// `items` is at least one.
    pub fn uniform(items: u32) -> Self {
        let columns = Vec::new();
        Self { items, columns }
    }

    /// The item of rank r, from one, is drawn in proportion to `r.powf(-exponent)`.
    pub fn zipf(items: u32, exponent: f64) -> Self {
        let (mut columns, mut weights) = (Vec::new(), Vec::new());
        let mut first_rank = 0;
        while first_rank < items {
            let ranks = (first_rank / RANKS_PER_COLUMN_DIVISOR).clamp(1, items - first_rank);
            let middle = f64::from(first_rank) + f64::from(ranks + 1) / 2.0;
            weights.push(f64::from(ranks) * middle.powf(-exponent));
            columns.push(Column {
                first_rank,
                ranks,
                stay: u32::MAX,
                alias: columns.len() as u32,
            });
            first_rank += ranks;
        }

        let mean = weights.iter().sum::<f64>() / weights.len() as f64;
        let (mut light, mut heavy): (Vec<_>, Vec<_>) =
            (0..weights.len()).partition(|&index| weights[index] < mean);
        while let (Some(short), Some(&tall)) = (light.pop(), heavy.last()) {
            columns[short].stay = (weights[short] / mean * 2f64.powi(32)) as u32;
            columns[short].alias = tall as u32;
            weights[tall] -= mean - weights[short];
            if weights[tall] < mean {
                light.extend(heavy.pop());
            }
        }
        Self { items, columns }
    }

    #[inline]
    pub fn sample(&self, rng: &mut Rng) -> u32 {
        if self.columns.is_empty() {
            return below(self.items, rng);
        }
        let mut column = &self.columns[below(self.columns.len() as u32, rng) as usize];
        if rng.u32(..) > column.stay {
            column = &self.columns[column.alias as usize];
        }
        let rank = column.first_rank + below(column.ranks, rng);
        (u64::from(rank) * SCATTER % u64::from(self.items)) as u32
    }
}

#[inline]
fn below(bound: u32, rng: &mut Rng) -> u32 {
    ((u128::from(rng.u64(..)) * u128::from(bound)) >> 64) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draws_follow_the_distribution() {
        const ITEMS: u32 = 5000;
        const DRAWS: u32 = 1_000_000;
        let uniform = (Popularity::uniform(ITEMS), 0.0);
        for (popularity, exponent) in [uniform, (Popularity::zipf(ITEMS, 0.99), 0.99)] {
            let mut rng = Rng::with_seed(1);
            let mut counts = vec![0_u32; ITEMS as usize];
            for _ in 0..DRAWS {
                counts[popularity.sample(&mut rng) as usize] += 1;
            }
            let weight = |rank: u32| f64::from(rank + 1).powf(-exponent);
            let count = |rank: u32| counts[(u64::from(rank) * SCATTER % u64::from(ITEMS)) as usize];
            let total: f64 = (0..ITEMS).map(weight).sum();
            for ranks in [0..1, 1..10, 10..300, 300..2000, 2000..ITEMS] {
                let expected = ranks.clone().map(weight).sum::<f64>() / total * f64::from(DRAWS);
                let drawn = f64::from(ranks.clone().map(count).sum::<u32>());
                assert!(
                    (drawn - expected).abs() < 4.0 * expected.sqrt(),
                    "{ranks:?}"
                );
            }
            assert!(!counts.contains(&0));
        }
    }
}
