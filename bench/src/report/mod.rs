//! Results, and the forms in which they are shown.

mod chart;
mod machine;
mod table;

use serde::Serialize;
use serde::ser::SerializeStruct;

pub use chart::chart;
pub use machine::Machine;

use crate::cpu::Cores;
use crate::settings::Effort;
use crate::traffic::Spread;

#[derive(Debug, Serialize)]
pub struct Report {
    pub machine: Machine,
    pub effort: Effort,
    pub cpus: Cores,
    pub traffic: Spread,
    #[serde(flatten)]
    pub outcome: Outcome,
}

/// What one part of the benchmark found.
#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub rows: Vec<Row>,
    pub targets: Vec<Target>,
    /// What a reader must know to judge the figures.
    pub notes: Vec<String>,
}

/// One figure, measured once in each round. It is a cell of the printed table named `table`.
#[derive(Debug)]
pub struct Row {
    pub table: String,
    pub subject: String,
    pub metric: String,
    pub unit: &'static str,
    pub samples: Vec<f64>,
}

#[derive(Debug, Serialize)]
pub struct Target {
    pub name: String,
    pub measured: f64,
    pub target: f64,
    /// `at least` or `under`.
    pub bound: &'static str,
    pub met: bool,
}

impl Outcome {
    /// Adds one round's sample to a row, which the first sample creates.
    pub fn record(
        &mut self,
        table: &str,
        subject: &str,
        metric: &str,
        unit: &'static str,
        sample: f64,
    ) {
        match self.rows.iter_mut().find(|row| row.is(table, subject, metric)) {
            Some(row) => row.samples.push(sample),
            None => self.rows.push(Row {
                table: table.to_owned(),
                subject: subject.to_owned(),
                metric: metric.to_owned(),
                unit,
                samples: vec![sample],
            }),
        }
    }

    pub fn row(&self, table: &str, subject: &str, metric: &str) -> Option<&Row> {
        self.rows.iter().find(|row| row.is(table, subject, metric))
    }

    pub fn extend(&mut self, other: Self) {
        self.rows.extend(other.rows);
        self.targets.extend(other.targets);
        self.notes.extend(other.notes);
    }
}

impl Row {
    fn is(&self, table: &str, subject: &str, metric: &str) -> bool {
        self.table == table && self.subject == subject && self.metric == metric
    }

    pub fn median(&self) -> f64 {
        quantile(&self.samples, 0.5)
    }

    /// Half the distance between the quartiles, as a percentage of the median.
    pub fn spread_percent(&self) -> f64 {
        let width = quantile(&self.samples, 0.75) - quantile(&self.samples, 0.25);
        if width == 0.0 { 0.0 } else { 50.0 * width / self.median().abs() }
    }

    /// The median of the ratios within each round, so that the machine's drift cancels.
    pub fn ratio_to(&self, other: &Self) -> f64 {
        let ratios: Vec<_> = self.samples.iter().zip(&other.samples).map(|(a, b)| a / b).collect();
        quantile(&ratios, 0.5)
    }
}

impl Serialize for Row {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut row = serializer.serialize_struct("Row", 7)?;
        row.serialize_field("table", &self.table)?;
        row.serialize_field("subject", &self.subject)?;
        row.serialize_field("metric", &self.metric)?;
        row.serialize_field("unit", self.unit)?;
        row.serialize_field("median", &self.median())?;
        row.serialize_field("spread_percent", &self.spread_percent())?;
        row.serialize_field("samples", &self.samples)?;
        row.end()
    }
}

impl Target {
    pub fn at_least(name: impl Into<String>, measured: f64, target: f64) -> Self {
        Self { name: name.into(), measured, target, bound: "at least", met: measured >= target }
    }

    pub fn under(name: impl Into<String>, measured: f64, target: f64) -> Self {
        Self { name: name.into(), measured, target, bound: "under", met: measured < target }
    }
}

fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let place = share * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[place.floor() as usize], sorted[place.ceil() as usize]);
    below + (above - below) * place.fract()
}

/// The distinct items, in the order of their first appearance.
fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_taken_within_rounds() {
        let mut outcome = Outcome::default();
        for (a, b) in [(10.0, 5.0), (30.0, 10.0), (20.0, 40.0)] {
            outcome.record("t", "a", "m", "ns", a);
            outcome.record("t", "b", "m", "ns", b);
        }
        let [a, b] = &outcome.rows[..] else { panic!("{outcome:?}") };
        assert_eq!((a.median(), a.spread_percent(), a.ratio_to(b)), (20.0, 25.0, 2.0));
    }

    #[test]
    fn a_target_is_met_only_on_its_side_of_the_bound() {
        assert!(Target::at_least("", 1.2, 1.2).met && !Target::at_least("", 1.19, 1.2).met);
        assert!(Target::under("", 255.0, 256.0).met && !Target::under("", 256.0, 256.0).met);
        assert!(!Target::at_least("", f64::NAN, 1.0).met && !Target::under("", f64::NAN, 1.0).met);
    }
}
