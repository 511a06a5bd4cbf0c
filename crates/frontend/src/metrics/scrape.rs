//! One answer to `/metrics`. It starts empty, so a node that left a pool leaves no series behind.

use std::collections::BTreeMap;
use std::fmt::Display;

use ::metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::formatting::{
    write_help_line, write_metric_line, write_type_line,
};
use metrics_exporter_prometheus::{LabelSet, PrometheusBuilder, PrometheusRecorder};
use mica_base::counter::{Histogram, Reading};

const METADATA: Metadata = Metadata::new(module_path!(), Level::INFO, None);

/// Names and values. A value is never a key or anything else that a client chose.
pub type Labels<'a> = &'a [(&'static str, &'a dyn Display)];

pub struct Scrape {
    recorder: PrometheusRecorder,
    /// The families that a recorder cannot take: fractional counters, and ready-made buckets.
    formatted: BTreeMap<&'static str, String>,
}

impl Scrape {
    /// Begins with `mica_build_info`.
    pub fn new(program: &str) -> Self {
        let mut scrape = Self {
            recorder: PrometheusBuilder::new().build_recorder(),
            formatted: BTreeMap::new(),
        };
        let labels: Labels = &[
            ("program", &program),
            ("version", &env!("CARGO_PKG_VERSION")),
        ];
        scrape.gauge(
            "mica_build_info",
            "The program and its version.",
            labels,
            1.0,
        );
        scrape
    }

    /// Values given for the same name and labels add up, so each core may report its share.
    pub fn counter(&mut self, name: &str, help: &'static str, labels: Labels, value: u64) {
        self.recorder
            .describe_counter(name.to_owned().into(), None, help.into());
        self.recorder
            .register_counter(&key(name, labels), &METADATA)
            .increment(value);
    }

    /// Values add up as for [`Self::counter`].
    pub fn gauge(&mut self, name: &str, help: &'static str, labels: Labels, value: f64) {
        self.recorder
            .describe_gauge(name.to_owned().into(), None, help.into());
        self.recorder
            .register_gauge(&key(name, labels), &METADATA)
            .increment(value);
    }

    /// A counter of time. Give each series once.
    pub fn seconds(&mut self, name: &'static str, help: &str, labels: Labels, value: f64) {
        let text = self.family(name, help, "counter");
        write_line(text, name, None, labels, None, value);
    }

    /// `buckets` are rising upper bounds, each with the count of its own bucket alone; the last may
    /// be infinite. Give each series once.
    pub fn histogram(
        &mut self,
        name: &'static str,
        help: &str,
        labels: Labels,
        buckets: impl IntoIterator<Item = (f64, u64)>,
        sum: f64,
    ) {
        let text = self.family(name, help, "histogram");
        let mut total = 0;
        for (bound, count) in buckets {
            total += count;
            if bound.is_finite() {
                write_line(text, name, Some("bucket"), labels, Some(&bound), total);
            }
        }
        write_line(text, name, Some("bucket"), labels, Some(&"+Inf"), total);
        write_line(text, name, Some("sum"), labels, None, sum);
        write_line(text, name, Some("count"), labels, None, total);
    }

    /// The sum of the cores' histograms, whose values are so many `per_unit`.
    pub fn histogram_of_cores(
        &mut self,
        name: &'static str,
        help: &str,
        cores: &[&Histogram],
        per_unit: f64,
    ) {
        let bucket = |index: usize| cores.iter().map(|core| core.buckets[index].get()).sum();
        let counts = (0..Histogram::default().buckets.len()).map(bucket);
        let sum = cores.iter().map(|core| core.sum.get()).sum::<u64>() as f64 / per_unit;
        self.histogram(name, help, &[], by_powers_of_two(counts, per_unit), sum);
    }

    /// Every field of a [`counters!`](mica_base::counters) struct, as `mica_LAYER_FIELD_total`. Fields
    /// named `dropped_REASON` go to [`Self::dropped`] instead.
    pub fn counters(
        &mut self,
        layer: &str,
        labels: Labels,
        entries: impl Iterator<Item = Reading>,
    ) {
        for Reading { name, help, value } in entries {
            match name.strip_prefix("dropped_") {
                Some(reason) => self.dropped(layer, reason, value),
                None => self.counter(&format!("mica_{layer}_{name}_total"), help, labels, value),
            }
        }
    }

    /// All losses are one metric, so that one query finds them.
    pub fn dropped(&mut self, layer: &str, reason: &str, value: u64) {
        let help = "Packets that were dropped, by where and why.";
        let labels: Labels = &[("layer", &layer), ("reason", &reason)];
        self.counter("mica_dropped_packets_total", help, labels, value);
    }

    /// Prometheus's text format.
    pub fn render(self) -> String {
        let mut text = self.recorder.handle().render();
        text.extend(self.formatted.into_values().map(|family| family + "\n"));
        text
    }

    fn family(&mut self, name: &'static str, help: &str, kind: &str) -> &mut String {
        self.formatted.entry(name).or_insert_with(|| {
            let mut text = String::new();
            write_help_line(&mut text, name, None, None, help);
            write_type_line(&mut text, name, None, None, kind);
            text
        })
    }
}

/// Gives the counts the bounds 1, 2, 4 and so on, over `per_unit`. The last has no bound.
pub fn by_powers_of_two(counts: impl IntoIterator<Item = u64>, per_unit: f64) -> Vec<(f64, u64)> {
    let bounds = (0..).map(|power| 2f64.powi(power) / per_unit);
    let mut buckets: Vec<_> = bounds.zip(counts).collect();
    if let Some((bound, _)) = buckets.last_mut() {
        *bound = f64::INFINITY;
    }
    buckets
}

fn key(name: &str, labels: Labels) -> Key {
    let labels = labels
        .iter()
        .map(|(name, value)| Label::new(*name, value.to_string()));
    Key::from_parts(name.to_owned(), labels.collect::<Vec<_>>())
}

fn write_line(
    text: &mut String,
    name: &str,
    suffix: Option<&'static str>,
    labels: Labels,
    bound: Option<&dyn Display>,
    value: impl Display,
) {
    let labels = LabelSet::from_key_and_global(&key(name, labels), &Default::default());
    let bound = bound.map(|bound| ("le", bound));
    write_metric_line(text, name, suffix, &labels, bound, value, None);
}
