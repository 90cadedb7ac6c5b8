//! Changes mappings at a set rate from another core, as the control thread would.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use ipnet::IpNet;
use xtr_dataplane::tables::TableWriter;
use xtr_model::views::MappingSource;

use super::paths::Instance;
use super::scene::{Scene, Traffic, mapping};
use crate::cpu;

/// A writer that loses its core for a moment spoils one turn, and one that is too slow all of them.
const TRIES: usize = 5;

/// Runs `measure` while the scene's mappings change. Fails if the writer cannot keep the rate.
pub fn during(
    scene: &mut Scene,
    per_second: u32,
    core: usize,
    mut measure: impl FnMut(&Traffic) -> Result<f64>,
) -> Result<f64> {
    first_that_keeps(per_second, || one_turn(scene, per_second, core, &mut measure))
}

/// `turn` gives its result, and how many changes a second the writer could make meanwhile.
fn first_that_keeps(per_second: u32, mut turn: impl FnMut() -> Result<(f64, f64)>) -> Result<f64> {
    let mut best = 0.0;
    for _ in 0..TRIES {
        let (result, capacity) = turn()?;
        if capacity >= per_second.into() {
            return Ok(result);
        }
        best = capacity.max(best);
    }
    bail!("the writer made at most {best:.0} changes a second in {TRIES} turns")
}

fn one_turn(
    scene: &mut Scene,
    per_second: u32,
    core: usize,
    measure: impl FnOnce(&Traffic) -> Result<f64>,
) -> Result<(f64, f64)> {
    let Scene { traffic, writer, prefixes, changes } = scene;
    let (instance, is_done, (ready, is_ready)) =
        (traffic.instances[0], &AtomicBool::new(false), mpsc::channel());
    std::thread::scope(|scope| {
        let writing = scope.spawn(move || {
            cpu::pin(core)?;
            ready.send(())?;
            let (started, first) = (Instant::now(), *changes);
            let mut busy = Duration::ZERO;
            while !is_done.load(Ordering::Relaxed) {
                let turn = started.elapsed();
                while *changes < first + (turn.as_secs_f64() * f64::from(per_second)) as usize {
                    change(writer, instance, prefixes, *changes)?;
                    *changes += 1;
                }
                writer.commit();
                busy += started.elapsed() - turn;
                std::thread::sleep(Duration::from_micros(100));
            }
            Ok((*changes - first, busy))
        });
        is_ready.recv()?;
        let rate = measure(traffic);
        is_done.store(true, Ordering::Relaxed);
        let outcome: Result<_> = writing.join().expect("it returns its errors");
        let (made, busy) = outcome?;
        let is_telling = !cfg!(debug_assertions) && made > 0;
        Ok((rate?, if is_telling { made as f64 / busy.as_secs_f64() } else { f64::INFINITY }))
    })
}

/// Of four changes, two move a mapping in use to another locator, one adds a mapping, and one
/// removes the one added a while ago.
fn change(
    writer: &mut TableWriter,
    instance: Instance,
    prefixes: &[IpNet],
    number: usize,
) -> Result<()> {
    const LIFETIME: usize = 4001;
    let source = MappingSource::Resolved;
    match number % 4 {
        0 | 1 => writer
            .install(mapping(instance, prefixes[number % prefixes.len()], number / 3), source)?,
        2 => writer.install(
            mapping(instance, elsewhere(prefixes[number % prefixes.len()]), number),
            source,
        )?,
        _ => writer.remove(
            mapping(
                instance,
                elsewhere(prefixes[number.saturating_sub(LIFETIME) % prefixes.len()]),
                0,
            )
            .eid,
            source,
        )?,
    }
    Ok(())
}

/// The same prefix with its first bit flipped, where no traffic goes.
fn elsewhere(prefix: IpNet) -> IpNet {
    let address = match prefix.addr() {
        std::net::IpAddr::V4(address) => (address.to_bits() ^ 1 << 31).to_be_bytes().into(),
        std::net::IpAddr::V6(address) => (address.to_bits() ^ 1 << 127).to_be_bytes().into(),
    };
    IpNet::new_assert(address, prefix.prefix_len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_in_which_the_writer_fell_behind_is_taken_again_but_not_for_ever() {
        let mut turns = [(1.0, 97.0), (2.0, 100.0)].into_iter();
        assert_eq!(first_that_keeps(100, || Ok(turns.next().unwrap())).unwrap(), 2.0);
        let error = first_that_keeps(100, || Ok((1.0, 97.0))).unwrap_err();
        assert_eq!(error.to_string(), "the writer made at most 97 changes a second in 5 turns");
    }
}
