//! `xtr top`. Threads ask the node, so that one that hangs cannot freeze the keyboard.

mod census;
mod layout;
mod panels;

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::args::Top;
use crate::node::{RunningNode, Snapshot};
use census::Census;
use panels::{Board, Sample};

/// How soon a signal or the terminal's loss is noticed.
const TICK: Duration = Duration::from_millis(100);
/// A census reads every mapping, so it rests this many times as long as it took.
const CENSUS_REST: u32 = 20;

enum Update {
    Views(Box<Sample>),
    Census(Census),
    Input(io::Result<Event>),
}

pub fn run(options: &Top) -> Result<()> {
    let node = Arc::new(RunningNode::of_file(&options.file.config)?);
    node.status()?;
    ensure!(
        io::stdin().is_terminal() && io::stdout().is_terminal(),
        "top needs a terminal\n  fix: in a script, use `xtr show counters --json`"
    );
    let must_stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::flag::register(signal, must_stop.clone())?;
    }
    let [before, now] = [Snapshot::default(), node.snapshot()].map(Sample::new);
    let board = Board { before, now, census: Census::new() };
    let (sender, updates) = mpsc::sync_channel(4);
    repeat(&node, &sender, options.interval, 0, |node| {
        Update::Views(Box::new(Sample::new(node.snapshot())))
    });
    repeat(&node, &sender, options.interval, CENSUS_REST, |node| {
        Update::Census(census::take(node).unwrap_or_default())
    });
    let mut terminal = ratatui::try_init().context("cannot use the terminal")?;
    // On a thread, because a read never returns, but spins, once the terminal is gone.
    thread::spawn(move || while sender.send(Update::Input(event::read())).is_ok() {});
    let outcome = watch(&mut terminal, board, &updates, &must_stop);
    if has_hung_up() {
        // There is nothing to restore, and its drop would panic in saying so.
        std::mem::forget(terminal);
        return Ok(());
    }
    ratatui::try_restore().context("cannot restore the terminal").and(outcome)
}

/// No SIGHUP comes unless the terminal is this process's own.
fn has_hung_up() -> bool {
    let (input, output) = (io::stdin(), io::stdout());
    let mut ends = [input.as_fd(), output.as_fd()].map(|end| PollFd::new(end, PollFlags::empty()));
    poll(&mut ends, PollTimeout::ZERO).is_ok_and(|failed| failed > 0)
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
        let mut pause = interval;
        loop {
            thread::sleep(pause);
            let started = Instant::now();
            let Ok(()) = sender.send(ask(&node)) else { break };
            pause = interval.max(started.elapsed() * rest);
        }
    });
}

fn watch(
    terminal: &mut DefaultTerminal,
    mut board: Board,
    updates: &Receiver<Update>,
    must_stop: &AtomicBool,
) -> Result<()> {
    let mut is_paused = false;
    terminal.draw(|frame| layout::draw(frame, &board, is_paused))?;
    while !must_stop.load(Ordering::Relaxed) && !has_hung_up() {
        let Ok(update) = updates.recv_timeout(TICK) else { continue };
        match update {
            Update::Input(event) => match event?.as_key_press_event() {
                Some(key) if quits(key) => break,
                Some(key) if key.code == KeyCode::Char(' ') => is_paused = !is_paused,
                _ => {}
            },
            _ if is_paused => continue,
            Update::Views(sample) => board.before = std::mem::replace(&mut board.now, *sample),
            Update::Census(census) => board.census = census,
        }
        terminal.draw(|frame| layout::draw(frame, &board, is_paused))?;
    }
    Ok(())
}

fn quits(key: KeyEvent) -> bool {
    let is_ctrl_c = key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
    is_ctrl_c || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
}
