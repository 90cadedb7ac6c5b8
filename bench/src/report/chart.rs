//! A bar chart as SVG.

use super::table::figure;
use super::{Machine, Row, quantile};

const WIDTH: f64 = 880.0;
const LABELS: f64 = 180.0;
const LINE: f64 = 24.0;
const TOP: f64 = 84.0;

/// One panel for each titled list of rows, side by side on one scale. The panels list the same
/// subjects. Whiskers span the quartiles.
pub fn chart(title: &str, machine: &Machine, panels: &[(&str, Vec<&Row>)]) -> String {
    let rows = || panels.iter().flat_map(|(_, rows)| rows);
    let longest = rows().map(|row| quantile(&row.samples, 0.75)).fold(f64::MIN_POSITIVE, f64::max);
    let panel_width = (WIDTH - LABELS) / panels.len() as f64;
    let scale = |value: f64| value.max(0.0) / longest * (panel_width - 60.0);
    let height = TOP + LINE * (rows().count() / panels.len()) as f64 + 12.0;
    let mut shapes = vec![
        format!(r##"<rect width="{WIDTH}" height="{height}" fill="#fff"/>"##),
        text(12.0, 24.0, r#"font-size="16" font-weight="bold""#, title),
        text(12.0, 44.0, r##"fill="#555" font-size="12""##, &machine.to_string()),
    ];
    for (panel, (heading, rows)) in panels.iter().enumerate() {
        let left = LABELS + panel_width * panel as f64;
        shapes.push(text(left, TOP - 10.0, r#"font-weight="bold""#, heading));
        for (line, row) in rows.iter().enumerate() {
            let top = TOP + LINE * line as f64;
            let colour = if row.subject.starts_with("xtr") { "#1f6feb" } else { "#9aa4af" };
            let [low, high] = [0.25, 0.75].map(|share| left + scale(quantile(&row.samples, share)));
            let (bar, middle) = (scale(row.median()), top + 9.0);
            if panel == 0 {
                shapes.push(text(left - 8.0, top + 14.0, r#"text-anchor="end""#, &row.subject));
            }
            shapes.extend([
                format!(
                    r#"<rect x="{left}" y="{top}" width="{bar:.1}" height="18" fill="{colour}"/>"#
                ),
                format!(r##"<path d="M{low:.1} {middle}H{high:.1}" stroke="#111"/>"##),
                text(high + 6.0, top + 14.0, "", &figure(row.median())),
            ]);
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         font-family=\"sans-serif\" font-size=\"13\">\n{}\n</svg>\n",
        shapes.join("\n")
    )
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x:.1}" y="{y:.1}" {style}>{words}</text>"#)
}
