//! Lays a summary out as lines of plain ASCII that fit a screen of any size.

use std::time::Duration;

use indicatif::{HumanBytes, HumanCount, HumanDuration};

use super::summary::{Ranking, Summary};

/// The rows above the first core, and the two that head the keys.
const FIXED_ROWS: usize = 8;

pub struct Line {
    /// Exactly as wide as the screen.
    pub text: String,
    pub is_heading: bool,
}

pub fn lines(summary: &Summary, columns: usize, rows: usize) -> Vec<Line> {
    let fixed_rows = FIXED_ROWS + usize::from(summary.flash.is_some());
    // Cores leave the keys at least half of the rows.
    let core_rows = (rows.saturating_sub(fixed_rows) / 2).max(2);
    let cores = cores(summary, columns, core_rows);
    // The two rankings share what is left, each under a gap and a heading.
    let key_rows = (rows.saturating_sub(fixed_rows + cores.len() + 1) / 2).max(1);
    let keys = |ranking, unit, show| hot_keys(ranking, unit, show, columns, key_rows);
    let sections = [
        overview(summary, columns),
        cores,
        keys(&summary.hot_keys, "requests", count),
        keys(&summary.hot_keys_by_bytes, "bytes", bytes),
    ];
    let sections = sections.into_iter().enumerate();
    let lines = sections.flat_map(|(index, section)| {
        let gap = (index > 0).then_some((1, String::new()));
        gap.into_iter().chain(section.into_iter().enumerate())
    });
    let fitted = lines.map(|(row, text)| Line {
        text: format!("{text:columns$.columns$}"),
        is_heading: row == 0,
    });
    fitted.take(rows).collect()
}

fn overview(summary: &Summary, columns: usize) -> Vec<String> {
    let uptime = HumanDuration(Duration::from_secs(summary.uptime_seconds));
    let nodes = summary.up.len() + summary.down.len();
    let title = match (&summary.up[..], &summary.down[..]) {
        ([only], []) => format!("{only}, up {uptime}"),
        (_, []) => format!("{nodes} nodes, all up"),
        (_, down) => {
            let names: Vec<_> = down.iter().map(ToString::to_string).collect();
            format!("{} of {nodes} DOWN: {}", down.len(), names.join(" "))
        }
    };
    let row = |cells: [(&str, String); 3]| {
        let cells = cells.map(|(label, value)| format!(" {label:<11}{value:>11}"));
        cells.join("    ")
    };
    let fill = |name: &str, used_bytes: f64, limit_bytes: f64, note: &str| {
        let share = used_bytes / limit_bytes;
        let [used, limit] = [used_bytes, limit_bytes].map(|bytes| HumanBytes(bytes as u64));
        let bar = bar(share, columns.saturating_sub(44 + note.len()));
        format!(
            " {name:6} {bar} {:>6}  {used} of {limit}{note}",
            percent(share)
        )
    };
    let mut lines = vec![
        format!(" mica top: {title}"),
        row([
            ("gets/s", count(summary.gets)),
            ("hit ratio", percent(summary.hit_ratio)),
            ("items", count(summary.items)),
        ]),
        row([
            ("sets/s", count(summary.sets)),
            ("evictions/s", count(summary.evictions)),
            ("connections", count(summary.connections)),
        ]),
        fill("memory", summary.used_bytes, summary.limit_bytes, ""),
    ];
    lines.extend(summary.flash.as_ref().map(|flash| {
        let note = format!(", {} gets/s", count(flash.gets));
        fill("flash", flash.used_bytes, flash.limit_bytes, &note)
    }));
    lines
}

fn cores(summary: &Summary, columns: usize, rows: usize) -> Vec<String> {
    let mut cores: Vec<_> = summary.cores.iter().collect();
    let busiest = cores.iter().map(|core| core.requests).fold(0.0, f64::max);
    let mut rest = None;
    if cores.len() > rows {
        cores.sort_by(|left, right| right.requests.total_cmp(&left.requests));
        rest = Some(format!(" and {} less busy", cores.drain(rows - 1..).len()));
    }
    let names = cores.iter().map(|core| match summary.up.len() {
        1 => core.index.to_string(),
        _ => format!("{} {}", core.node, core.index),
    });
    let names: Vec<_> = names.collect();
    let width = names.iter().map(String::len).fold(4, usize::max);

    let row = |[name, requests, burst, handoffs, load]: [&str; 5]| {
        format!(" {name:width$} {requests:>12} {burst:>10} {handoffs:>12}  {load}")
    };
    let mut lines = vec![row([
        "core",
        "requests/s",
        "per burst",
        "hand-offs/s",
        "share of busiest",
    ])];
    for (core, name) in cores.iter().zip(&names) {
        let burst = match core.requests_per_burst {
            size if size.is_finite() => format!("{size:.1}"),
            _ => "-".into(),
        };
        let load = bar(core.requests / busiest, columns.saturating_sub(width + 41));
        lines.push(row([
            name,
            &count(core.requests),
            &burst,
            &count(core.handoffs),
            &load,
        ]));
    }
    lines.extend(rest);
    lines
}

fn hot_keys(
    ranking: &Ranking,
    unit: &str,
    show: fn(f64) -> String,
    columns: usize,
    rows: usize,
) -> Vec<String> {
    let room = columns.saturating_sub(15).max(3);
    let row = |rate: &str, key: &str| match key.len() > room {
        true => format!(" {rate:>12}  {}...", &key[..room - 3]),
        false => format!(" {rate:>12}  {key}"),
    };
    let mut lines = vec![row(
        &format!("{unit}/s"),
        &format!("hottest keys by {unit}, from a sample"),
    )];
    match ranking.as_deref() {
        None => lines.push(row("", "hidden by the server's -X")),
        Some([]) => lines.push(row("", "none stands out")),
        Some(keys) => {
            let rows = keys.iter().take(rows);
            lines
                .extend(rows.map(|(key, rate)| row(&show(*rate), &key.escape_ascii().to_string())));
        }
    }
    lines
}

fn count(number: f64) -> String {
    HumanCount(number.round() as u64).to_string()
}

fn bytes(number: f64) -> String {
    HumanBytes(number as u64).to_string()
}

fn percent(share: f64) -> String {
    match share.is_finite() {
        true => format!("{:.1}%", share * 100.0),
        false => "-".into(),
    }
}

fn bar(share: f64, columns: usize) -> String {
    let inside = columns.saturating_sub(2);
    let filled = (share.clamp(0.0, 1.0) * inside as f64).round() as usize;
    format!("[{:inside$}]", "|".repeat(filled))
}

#[cfg(test)]
mod tests {
    use super::super::summary::{Core, Flash};
    use super::*;

    #[test]
    fn a_large_pool_and_hostile_keys_fit_any_screen() {
        let node = "127.0.0.1:1".parse().unwrap();
        let core = |index| Core {
            node,
            index,
            requests: index as f64,
            requests_per_burst: f64::NAN,
            handoffs: 0.0,
        };
        let summary = Summary {
            up: vec![node],
            cores: (0..64).map(core).collect(),
            hot_keys: Some(vec![(b"\x1b[2J\r\n\xff".repeat(30), 9.0); 20]),
            hot_keys_by_bytes: Some(vec![(b"large".into(), 2048.0); 20]),
            ..Summary::default()
        };
        for (columns, rows) in [(80, 24), (0, 0), (10, 3), (200, 100)] {
            let lines = lines(&summary, columns, rows);
            assert!(lines.len() <= rows);
            for Line { text, .. } in lines {
                assert_eq!(text.len(), columns);
                assert!(text.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
            }
        }
        let screen: String = lines(&summary, 80, 24)
            .into_iter()
            .map(|l| l.text)
            .collect();
        assert!(screen.contains("and 57 less busy") && screen.contains(r"\x1b[2J\r\n\xff"));
        assert!(screen.contains("2.00 KiB  large"));
    }

    #[test]
    fn flash_has_a_line_that_fits_80_columns() {
        let has_line = |summary: &Summary| {
            lines(summary, 80, 24).iter().any(|Line { text, .. }| {
                text.starts_with(" flash")
                    && text.contains("1000.00 GiB of 1023.00 GiB")
                    && text.trim_end().ends_with("gets/s")
            })
        };
        let mut summary = Summary::default();
        assert!(!has_line(&summary));
        summary.flash = Some(Flash {
            used_bytes: 1000.0 * f64::from(1 << 30),
            limit_bytes: 1023.0 * f64::from(1 << 30),
            gets: 123_456.0,
        });
        assert!(has_line(&summary));
    }
}
