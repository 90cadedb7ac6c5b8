//! Changes mappings at a set rate from another core, as the keeper would.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use xtr_dataplane::tables::TableWriter;
use xtr_model::views::MappingSource;

use super::scene::{Path, Scene, Traffic, mapping};
use crate::cpu;

/// Runs `measure` while the scene's mappings change. Fails if the writer could not keep the rate.
pub fn during(
    scene: &mut Scene,
    per_second: u32,
    core: usize,
    measure: impl FnOnce(&Traffic) -> Result<f64>,
) -> Result<f64> {
    let Scene { traffic, writer, prefixes, changes } = scene;
    let (path, is_done, (ready, is_ready)) =
        (traffic.path, &AtomicBool::new(false), mpsc::channel());
    std::thread::scope(|scope| {
        let writing = scope.spawn(move || {
            cpu::pin(core)?;
            ready.send(())?;
            let (started, first) = (Instant::now(), *changes);
            let mut busy = Duration::ZERO;
            while !is_done.load(Ordering::Relaxed) {
                let turn = started.elapsed();
                while *changes < first + (turn.as_secs_f64() * f64::from(per_second)) as usize {
                    change(writer, path, prefixes, *changes)?;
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
        let capacity = made as f64 / busy.as_secs_f64();
        ensure!(
            cfg!(debug_assertions) || made == 0 || capacity >= per_second.into(),
            "the writer made only {capacity:.0} changes a second"
        );
        rate
    })
}

/// Of four changes, two move a mapping in use to another locator, one adds a mapping, and one
/// removes the one added a while ago.
fn change(writer: &mut TableWriter, path: Path, prefixes: &[IpNet], number: usize) -> Result<()> {
    const LIFETIME: usize = 4001;
    let source = MappingSource::Resolved;
    match number % 4 {
        0 | 1 => {
            writer.install(mapping(path, prefixes[number % prefixes.len()], number / 3), source)?
        }
        2 => writer
            .install(mapping(path, elsewhere(prefixes[number % prefixes.len()]), number), source)?,
        _ => writer.remove(
            mapping(path, elsewhere(prefixes[number.saturating_sub(LIFETIME) % prefixes.len()]), 0)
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
