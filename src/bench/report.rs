//! A measurement's figures, as a table for people or as JSON for programs.

use std::fmt;

use serde_json::Value;

/// Named figures in order. A name is snake case and ends in its unit; it is also the JSON key.
#[derive(Clone, Debug, Default)]
pub struct Report(Vec<(&'static str, Value)>);

impl Report {
    #[must_use]
    pub fn with(mut self, name: &'static str, value: impl Into<Value>) -> Self {
        self.0.push((name, value.into()));
        self
    }

    /// One object.
    pub fn to_json(&self) -> Value {
        self.0.iter().cloned().collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.0.iter().map(|row| row.0.len()).max().unwrap_or(0);
        for (name, value) in &self.0 {
            let text = match (value, value.as_f64()) {
                (Value::String(text), _) => text.clone(),
                (Value::Null, _) => "-".into(),
                (_, Some(number)) if value.is_f64() && number < 10.0 => format!("{number:.4}"),
                (_, Some(number)) if value.is_f64() && number < 1000.0 => format!("{number:.1}"),
                (_, Some(number)) => indicatif::HumanCount(number.round() as u64).to_string(),
                _ => value.to_string(),
            };
            writeln!(formatter, "{:width$}  {text:>13}", name.replace('_', " "))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_reads_as_a_table_and_as_json() {
        let report = Report::default()
            .with("per_second", 1_234_567.8)
            .with("hit_ratio", 0.5);
        assert_eq!(
            report.to_string(),
            "per second      1,234,568\nhit ratio          0.5000\n"
        );
        assert_eq!(report.to_json()["hit_ratio"], 0.5);
    }
}
