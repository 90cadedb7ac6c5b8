//! Standard output: lines, JSON and aligned tables.

mod escape;
mod listing;
mod mapping;

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result};
use serde::Serialize;

pub use escape::{printable, printable_json};
pub use listing::{Listed, print_rows, whole_table};
pub use mapping::destination;

/// The reader closed the pipe, as `head` does. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct ReaderGone;

pub fn print(text: impl Display) -> Result<()> {
    written(io::stdout().write_all(format!("{text}\n").as_bytes()))
}

fn written(outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        other => other.context("cannot write to standard output"),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(printable_json(&serde_json::to_string_pretty(value)?))
}

/// Each column's width: that of its widest cell so far.
#[derive(Default)]
struct Widths(Vec<usize>);

impl Widths {
    fn fit(&mut self, cells: &[String]) {
        self.0.resize(self.0.len().max(cells.len()), 0);
        for (width, cell) in self.0.iter_mut().zip(cells) {
            *width = printable(cell).chars().count().max(*width);
        }
    }

    fn line(&self, cells: &[String]) -> String {
        let cells = cells.iter().zip(&self.0);
        let padded = cells.map(|(cell, &width)| format!("{:width$}  ", printable(cell)));
        padded.collect::<String>().trim_end().to_owned()
    }
}

/// Lines of cells in aligned columns. Control characters are shown as escapes.
pub fn columns<Row: AsRef<[String]>>(rows: impl IntoIterator<Item = Row>) -> String {
    let (rows, mut widths) = (Vec::from_iter(rows), Widths::default());
    rows.iter().for_each(|row| widths.fit(row.as_ref()));
    rows.iter().map(|row| widths.line(row.as_ref())).collect::<Vec<_>>().join("\n")
}

pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    columns(std::iter::once(headings.map(str::to_owned)).chain(rows))
}

/// The items with commas between them, or a dash if there is none. Suits an `Option` too.
pub fn listed(items: impl IntoIterator<Item: Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "-".to_owned() } else { items.join(", ") }
}

/// An enum's value, spelled as in JSON.
pub fn word(value: impl Serialize) -> String {
    listed(serde_json::to_value(value).ok().as_ref().and_then(|value| value.as_str()))
}

pub fn duration(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_are_aligned_and_cannot_steer_the_terminal() {
        let rows = [["büro", "1"], ["\u{1b}[2J", "22"]].map(|row| row.map(str::to_owned));
        assert_eq!(table(["NAME", "N"], rows), "NAME       N\nbüro       1\n\\u{1b}[2J  22");
    }

    #[test]
    fn a_duration_shows_its_two_largest_units() {
        assert_eq!([59, 60, 86_399, 90_000].map(duration), ["59s", "1m00s", "23h59m", "1d01h"]);
    }
}
