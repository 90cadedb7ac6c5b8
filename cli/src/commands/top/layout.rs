//! Lays the panels out.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{self, Text};
use ratatui::widgets::{Block, Row, Table};

use super::panels::{Board, Line, Panel};
use crate::output::printable;

/// A panel's borders and headings.
const FRAME_HEIGHT: u16 = 3;
const WORKERS_WIDTH: u16 = 16;

pub fn draw(frame: &mut Frame, board: &Board, is_paused: bool) {
    let (ports, locators) = (board.ports(), board.locators());
    let (drops, misses) = (board.drops(), board.misses());
    let (workers, instances) = (board.workers(), board.instances());
    let slow_path = board.slow_path();
    let fair_share = frame.area().height / 3;
    let height = |panels: &[&Panel]| {
        let lines = panels.iter().map(|panel| panel.lines.len()).max().unwrap_or(0);
        Constraint::Max(lines.saturating_add(FRAME_HEIGHT.into()).min(fair_share.into()) as u16)
    };
    let [top, rest] =
        frame.area().layout(&Layout::vertical([Constraint::Length(2), Constraint::Fill(1)]));
    let [first, second, third, bottom] = rest.layout(&Layout::vertical([
        height(&[&ports]),
        height(&[&drops, &misses]),
        // On a small screen the slow path gets only the lines that its neighbours have.
        height(&[&workers, &instances, if fair_share < 10 { &workers } else { &slow_path }]),
        Constraint::Min(FRAME_HEIGHT + 2),
    ]));
    let summary = board.summary().map(|line| {
        text::Line::styled(printable(&line.cells.join("   ")).into_owned(), style(&line))
    });
    frame.render_widget(Text::from_iter(summary), top);
    draw_panel(frame, &ports, first);
    let [upper_left, upper_right] = second.layout(&Layout::horizontal([Constraint::Fill(1); 2]));
    let widths = [Constraint::Length(WORKERS_WIDTH), Constraint::Fill(2), Constraint::Fill(3)];
    let [leftmost, middle, right] = third.layout(&Layout::horizontal(widths));
    for (panel, area) in [
        (drops, upper_left),
        (misses, upper_right),
        (workers, leftmost),
        (slow_path, middle),
        (instances, right),
    ] {
        draw_panel(frame, &panel, area);
    }
    draw_panel(frame, &locators, bottom);
    let keys =
        if is_paused { " PAUSED: space goes on, q quits " } else { " space pauses, q quits " };
    frame.render_widget(Block::new().title_bottom(text::Line::from(keys).centered()), frame.area());
}

fn style(line: &Line) -> Style {
    if line.is_alarming { Style::new().red() } else { Style::new() }
}

fn draw_panel(frame: &mut Frame, panel: &Panel, area: Rect) {
    let room = area.height.saturating_sub(FRAME_HEIGHT).into();
    let shown = &panel.lines[..panel.lines.len().min(room)];
    let title = match panel.lines.len() {
        all if all > room => format!(" {}: {room} of {all} ", panel.title),
        _ => format!(" {} ", panel.title),
    };
    let widths = panel.headings.iter().enumerate().map(|(column, heading)| {
        let cells = shown.iter().map(|line| printable(&line.cells[column]).chars().count());
        Constraint::Length(cells.fold(heading.len(), usize::max) as u16)
    });
    let rows = shown.iter().map(|line| {
        Row::new(line.cells.iter().map(|cell| printable(cell).into_owned())).style(style(line))
    });
    let table = Table::new(rows, widths)
        .header(Row::new(panel.headings.iter().copied()).bold())
        .column_spacing(2)
        .block(Block::bordered().title(title));
    frame.render_widget(table, area);
}
