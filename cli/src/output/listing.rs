//! Prints any number of rows in little memory.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use serde::Serialize;

use super::{Widths, columns, printable_json, written};

/// This many rows are sorted and measured. Any more follow as they come.
const SORTED_ROWS: usize = 20_000;

/// A row of a table.
pub trait Listed: Serialize {
    const HEADINGS: &[&str];

    fn cells(&self) -> Vec<String>;

    /// Rows that tie stay in the order in which they came.
    fn order(&self) -> impl Ord + use<Self>;
}

pub fn print_rows<Row: Listed>(rows: impl Iterator<Item = Result<Row>>, json: bool) -> Result<()> {
    let mut rows = rows.fuse();
    let mut first: Vec<Row> = rows.by_ref().take(SORTED_ROWS).collect::<Result<_>>()?;
    first.sort_by_key(Row::order);
    let mut out = BufWriter::new(io::stdout().lock());
    if json {
        write_array(&mut out, first.into_iter().map(Ok).chain(rows))?;
    } else {
        write_table(&mut out, &first, rows)?;
    }
    written(out.flush())
}

pub fn whole_table<Row: Listed>(mut rows: Vec<Row>) -> String {
    rows.sort_by_key(Row::order);
    columns(lines(&rows))
}

fn lines<Row: Listed>(rows: &[Row]) -> impl Iterator<Item = Vec<String>> {
    let headings = Row::HEADINGS.iter().map(|&heading| heading.to_owned()).collect();
    std::iter::once(headings).chain(rows.iter().map(Row::cells))
}

/// A row a line. After an error the array stays open, so that no parser takes it for whole.
fn write_array<Row: Serialize>(
    out: &mut impl Write,
    rows: impl Iterator<Item = Result<Row>>,
) -> Result<()> {
    let (mut before, mut end) = ("[\n", "[]");
    for row in rows {
        written(write!(out, "{before}  {}", printable_json(&serde_json::to_string(&row?)?)))?;
        (before, end) = (",\n", "\n]");
    }
    written(writeln!(out, "{end}"))
}

fn write_table<Row: Listed>(
    out: &mut impl Write,
    first: &[Row],
    rest: impl Iterator<Item = Result<Row>>,
) -> Result<()> {
    let mut widths = Widths::default();
    lines(first).for_each(|cells| widths.fit(&cells));
    for cells in lines(first).map(Ok).chain(rest.map(|row| row.map(|row| row.cells()))) {
        let cells = cells?;
        widths.fit(&cells);
        written(writeln!(out, "{}", widths.line(&cells)))?;
    }
    Ok(())
}
