//! Starts the forwarder's threads on the configured interfaces, and stops them again.

mod preflight;

use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;
use xtr_ebpf::Role;
use xtr_model::config::Config;

use self::preflight::RunDir;
use crate::io::interface::Attached;
use crate::io::netlink::{Monitor, Netlink};
use crate::io::pool::Pool;
use crate::io::socket::Socket;
use crate::io::umem::Umem;
use crate::keeper::{Keeper, Underlay, WorkerLinks};
use crate::pipeline::Pipeline;
use crate::tables::{InterfaceId, TableWriter, Tables};
use crate::worker::{BUFFERS_FOR_RELAY, BUFFERS_PER_WORKER, Egress, Mail, Outlet, Worker};

/// Buffers for frames longer than one chunk, for each worker.
const JUMBOS_PER_WORKER: usize = 1024;

/// Forwards until SIGTERM or SIGINT, then leaves the interfaces as they were.
pub fn run(config: Config, _file: &std::path::Path) -> Result<()> {
    // Blocked before any thread starts, so that all inherit it.
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    signals.thread_block()?;
    let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;

    let mut writer = TableWriter::new(&config).context("cannot load the static mappings")?;
    let tables = writer.tables().clone();
    // Opened first, so that no change falls between a query and its notification.
    let monitor = Monitor::open().context("cannot follow the kernel's routes")?;
    let mut netlink = Netlink::open().context("cannot open a netlink socket")?;
    let links = preflight::check(&config, &tables.topology, &mut netlink)?;
    let run_dir = RunDir::claim(&config.run_dir)?;

    let mut interfaces = Vec::new();
    for (index, (interface, link)) in tables.topology.interfaces.iter().zip(links).enumerate() {
        let role = if interface.is_underlay { Role::Underlay } else { Role::Tenant };
        let attached = Attached::new(
            InterfaceId(index as u16),
            &interface.name,
            link,
            role,
            config.workers.xdp_mode,
        );
        interfaces.push(attached.with_context(|| format!("interface {}", interface.name))?);
    }
    let (workers, links) = make_workers(&config, &tables, &mut interfaces)?;
    let underlay = Underlay::new(netlink, monitor, interfaces, &mut writer)?;
    let mut threads = Threads { mail: links.mail.clone(), running: Vec::new() };
    let mut keeper = Keeper::new(writer, underlay, links, run_dir.listen()?, signals);
    for (index, worker) in workers.into_iter().enumerate() {
        threads.start(index, worker, config.workers.cpus.get(index).copied())?;
    }
    keep_off(&config.workers.cpus);
    keeper.run()
}

/// Opens a socket on every queue, and deals the queues out to the workers.
fn make_workers(
    config: &Config,
    tables: &Arc<Tables>,
    interfaces: &mut [Attached],
) -> Result<(Vec<Worker>, WorkerLinks)> {
    let count = config.workers.cpus.len().max(1);
    let queues: u32 = interfaces.iter().map(|interface| interface.rx_queues).sum();
    // The kernel's own memory grows with queues times buffers, so many queues get short rings.
    let ring_size =
        config.workers.ring_size.unwrap_or((16384 / queues.next_power_of_two()).clamp(256, 2048));
    // Enough that the pool cannot run dry, whichever rings and queues are full.
    let standard =
        2 * (queues * ring_size) as usize + count * BUFFERS_PER_WORKER + BUFFERS_FOR_RELAY;
    let jumbo = if interfaces.iter().any(Attached::needs_multi_buffer) {
        count * JUMBOS_PER_WORKER
    } else {
        0
    };
    let (umem, buffers) = Umem::new(standard, jumbo);
    let mut pool = Pool::new(buffers);

    let mut sockets: Vec<Vec<Socket>> = (0..count).map(|_| Vec::new()).collect();
    let mut egress: Vec<Vec<Egress>> = vec![Vec::new(); count];
    let mut next_worker = 0;
    for interface in interfaces {
        let opened = interface.open_sockets(umem, &mut pool, ring_size, &config.workers);
        let opened = opened.with_context(|| format!("interface {}", interface.name))?;
        // Each interface starts where the last left off, so that one-queue ports are spread too.
        let (first, senders) = (next_worker, (interface.tx_queues as usize).min(count));
        let owner = |queue: usize| (first + queue) % count;
        for (worker, egress) in egress.iter_mut().enumerate() {
            let is_sender = (0..senders).any(|queue| owner(queue) == worker);
            egress.push(if is_sender {
                Egress::Socket(sockets[worker].len())
            } else {
                Egress::Worker(owner(worker % senders))
            });
        }
        next_worker = owner(opened.len());
        opened
            .into_iter()
            .enumerate()
            .for_each(|(queue, socket)| sockets[owner(queue)].push(socket));
    }

    let (mail, model) = (Arc::new(Mail::new(count)?), Pipeline::new(tables.clone()));
    let (mut workers, mut counters) = (Vec::new(), Vec::new());
    for (index, (sockets, egress)) in sockets.into_iter().zip(egress).enumerate() {
        let pipeline = model.sibling();
        counters.push(pipeline.counters().clone());
        let outlet = Outlet::new(
            sockets,
            egress,
            pool.for_worker(),
            pipeline.counters().clone(),
            mail.clone(),
        );
        workers.push(Worker::new(
            index,
            pipeline,
            outlet,
            tables.clone(),
            mail.clone(),
            config.workers.poll,
        ));
    }
    Ok((workers, WorkerLinks { mail, notices: model.notice_queue, counters, pool }))
}

/// Stops and joins the workers on drop.
struct Threads {
    mail: Arc<Mail>,
    running: Vec<JoinHandle<()>>,
}

impl Threads {
    fn start(&mut self, index: usize, worker: Worker, cpu: Option<usize>) -> Result<()> {
        let (report, pinned) = std::sync::mpsc::channel();
        let thread = std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
            let _ = report.send(cpu.map_or(Ok(()), |cpu| pin([cpu])));
            worker.run();
        });
        self.running.push(thread.context("cannot start a worker")?);
        pinned.recv()?.with_context(|| format!("cannot pin worker {index} to its CPU"))
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.mail.stop_workers();
        for thread in self.running.drain(..) {
            let _ = thread.join();
        }
    }
}

/// Restricts the calling thread to these CPUs.
fn pin(cpus: impl IntoIterator<Item = usize>) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.into_iter().try_for_each(|cpu| set.set(cpu))?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

/// Moves the calling thread off the workers' CPUs, if it may use any other.
fn keep_off(taken: &[usize]) {
    if let Ok(allowed) = nix::sched::sched_getaffinity(Pid::from_raw(0)) {
        // The kernel refuses an empty set, and the thread stays where it may run now.
        let _ = pin((0..CpuSet::count())
            .filter(|cpu| allowed.is_set(*cpu) == Ok(true) && !taken.contains(cpu)));
    }
}
