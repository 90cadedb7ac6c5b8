//! `xtr top`. Threads ask the node, so that one that hangs cannot freeze the keyboard.

mod census;
mod panels;
mod screen;

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, KeyCode, KeyEvent, KeyModifiers};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::args::Top;
use crate::node::{RunningNode, Snapshot};
use census::Census;
use panels::{Board, Sample};

const KEY_POLL: Duration = Duration::from_millis(100);
/// A census reads every mapping, so it rests this many times as long as it took.
const CENSUS_REST: u32 = 20;

enum Update {
    Views(Box<Sample>),
    Census(Census),
}

pub fn run(options: &Top) -> Result<()> {
    let node = Arc::new(RunningNode::of_file(&options.file.config)?);
    node.status()?;
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal\n  fix: in a script, use `xtr show counters --json`"
    );
    let must_stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::flag::register(signal, must_stop.clone())?;
    }
    let (sender, updates) = mpsc::sync_channel(4);
    repeat(&node, &sender, options.interval, 0, |node| {
        Update::Views(Box::new(Sample { views: node.snapshot(), at: Instant::now() }))
    });
    repeat(&node, &sender, options.interval, CENSUS_REST, |node| {
        Update::Census(census::take(node).unwrap_or_default())
    });
    let mut terminal = ratatui::try_init().context("cannot use the terminal")?;
    let outcome = watch(&mut terminal, &updates, &must_stop);
    ratatui::try_restore().context("cannot restore the terminal").and(outcome)
}

/// Asks every `interval`, or with a pause of `rest` times the time taken if that is longer.
fn repeat(
    node: &Arc<RunningNode>,
    sender: &SyncSender<Update>,
    interval: Duration,
    rest: u32,
    ask: fn(&RunningNode) -> Update,
) {
    let (node, sender) = (node.clone(), sender.clone());
    thread::spawn(move || {
        let mut started = Instant::now();
        while sender.send(ask(&node)).is_ok() {
            thread::sleep(interval.max(started.elapsed() * rest));
            started = Instant::now();
        }
    });
}

fn watch(
    terminal: &mut DefaultTerminal,
    updates: &Receiver<Update>,
    must_stop: &AtomicBool,
) -> Result<()> {
    let empty = || Sample { views: Snapshot::default(), at: Instant::now() };
    let mut board = Board { before: empty(), now: empty(), census: Census::new() };
    let (mut is_paused, mut has_news) = (false, false);
    while !must_stop.load(Ordering::Relaxed) {
        for update in updates.try_iter().filter(|_| !is_paused) {
            match update {
                Update::Views(sample) => {
                    board.before = std::mem::replace(&mut board.now, *sample);
                    has_news = true;
                }
                Update::Census(census) => board.census = census,
            }
        }
        if std::mem::take(&mut has_news) {
            terminal.draw(|frame| screen::draw(frame, &board, is_paused))?;
        }
        if event::poll(KEY_POLL)? {
            has_news = true;
            match event::read()?.as_key_press_event() {
                Some(key) if quits(key) => break,
                Some(key) if key.code == KeyCode::Char(' ') => is_paused = !is_paused,
                _ => {}
            }
        }
    }
    Ok(())
}

fn quits(key: KeyEvent) -> bool {
    let is_ctrl_c = key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
    is_ctrl_c || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
}
