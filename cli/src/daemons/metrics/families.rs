//! Each metric, and the view that it comes from. What a process did not answer is left out.

use std::fmt::{self, Display};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet, prometheus_text};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::{MetricType, TypedMetric};
use prometheus_client::registry::Registry;
use xtr_model::channel::View;
use xtr_model::views::{AgentStatus, Counters, InstanceRow, Latencies, PolicyRow, PortRow};

use crate::node::{RunningNode, Snapshot, is_usable, is_working};
use crate::output::{printable, word};

/// Locators that get series of their own. Those in trouble come first.
const MAX_LOCATORS: usize = 1000;

type Labels = Vec<(&'static str, String)>;
/// A name, its help, and how to read it from a row.
type Column<Row> = (&'static str, &'static str, fn(&Row) -> u64);

pub fn text(node: &RunningNode) -> Result<String, fmt::Error> {
    let views = node.snapshot();
    let policy = views.forwarder.as_ref().and_then(|_| node.forwarder.rows(View::Policy).ok());
    let mut registry = Registry::with_prefix("xtr");
    registry.register_collector(Box::new(Scrape { views, policy: policy.unwrap_or_default() }));
    let mut body = String::new();
    prometheus_text::encode(&mut body, &registry).map(|()| body)
}

#[derive(Debug)]
struct Scrape {
    views: Snapshot,
    policy: Vec<PolicyRow>,
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let (out, views) = (&mut Families(encoder), &self.views);
        processes(out, views)?;
        views.packets.iter().try_for_each(|counters| packets(out, counters))?;
        ports(out, &views.ports)?;
        instances(out, &views.instances)?;
        let hits = self.policy.iter().map(|row| {
            let rule = row.rule.map_or_else(|| "default".to_owned(), |rule| rule.to_string());
            (vec![label("rule", rule), label("action", word(row.action))], row.hits)
        });
        out.counters("policy_hits", "Packets that a policy rule decided", hits)?;
        views.agent.iter().try_for_each(|status| agent(out, status, views))?;
        peers(out, views)
    }
}

fn processes(out: &mut Families, views: &Snapshot) -> fmt::Result {
    let version = vec![label("version", env!("CARGO_PKG_VERSION"))];
    out.gauges("build_info", "The version, as a label", [(version, 1.0)])?;
    let uptimes = [
        ("forwarder", views.forwarder.as_ref().map(|status| status.uptime_seconds)),
        ("agent", views.agent.as_ref().map(|status| status.uptime_seconds)),
    ];
    let uptimes = uptimes.map(|(name, uptime)| (vec![label("process", name)], uptime));
    let up = uptimes.iter().map(|(labels, uptime)| (labels.clone(), uptime.is_some().into()));
    out.gauges("up", "Whether the process answers", up)?;
    let running = uptimes.into_iter().filter_map(|(labels, time)| Some((labels, time? as f64)));
    out.gauges("uptime_seconds", "Time since the process started", running)?;
    let Some(status) = &views.forwarder else { return Ok(()) };
    out.gauge("mappings", "Mappings in the forwarder", status.mappings)?;
    let owners = || status.owners.iter().flatten().map(|it| (vec![label("owner", &it.name)], it));
    let up = owners().map(|(labels, owner)| (labels, owner.connected.into()));
    out.gauges("owner_up", "Whether an owner of mappings is connected", up)?;
    let mappings = owners().map(|(labels, owner)| (labels, owner.mappings as f64));
    out.gauges("owner_mappings", "An owner's mappings, those that lost too", mappings)?;
    out.gauge("duplicate_addresses", "Addresses that two hosts use", status.duplicates)?;
    out.gauge("blocked_ports", "Ports that are blocked for a loop", status.blocked_ports)?;
    out.gauge("leases", "DHCP leases of local hosts", status.leases)?;
    out.gauge("hosts", "Local hosts and stations", status.hosts)
}

fn packets(out: &mut Families, counters: &Counters) -> fmt::Result {
    for (name, help, number) in [
        ("rx_packets", "Packets received", counters.rx),
        ("tx_packets", "Packets sent", counters.tx),
        ("encapsulated_packets", "Packets put into a tunnel", counters.encapsulated),
        ("decapsulated_packets", "Packets taken out of a tunnel", counters.decapsulated),
        ("answered_packets", "ARP, ND and ping requests answered", counters.answered),
        ("generated_packets", "Copies, probes and advertisements made", counters.generated),
        ("consumed_packets", "Packets that ended here, their job done", counters.consumed),
    ] {
        out.counters(name, help, [(Labels::new(), number)])?;
    }
    out.gauge("held_packets", "Packets waiting for a mapping or a neighbour", counters.held)?;
    out.gauge("buffers", "Packet buffers", counters.buffers.total)?;
    out.gauge("free_buffers", "Packet buffers that are not in use", counters.buffers.free)?;
    let drops = counters.drops.iter().map(|(name, &number)| (vec![label("reason", name)], number));
    out.counters("dropped_packets", "Packets dropped", drops)?;
    let slow = counters.slow_path.iter().map(|(name, &it)| (vec![label("cause", name)], it));
    out.counters("slow_path_packets", "Packets that the fast path left to the slow one", slow)?;
    let workers = counters.worker_rx.iter().enumerate();
    let workers = workers.map(|(worker, &number)| (vec![label("worker", worker)], number));
    out.counters("worker_rx_packets", "Packets received by a worker", workers)
}

fn ports(out: &mut Families, ports: &[PortRow]) -> fmt::Result {
    let states: [Column<PortRow>; 3] = [
        ("port_up", "Whether it is up and in use", |port| is_working(&port.interface).into()),
        ("port_zero_copy", "Whether AF_XDP is zero-copy", |port| port.interface.zero_copy.into()),
        ("port_native_xdp", "Whether XDP runs in the driver", |port| {
            (port.interface.xdp_mode == "native").into()
        }),
    ];
    let totals: [Column<PortRow>; 6] = [
        ("port_rx_packets", "Packets received on a port", |port| port.rx_packets),
        ("port_rx_bytes", "Bytes received on a port", |port| port.rx_bytes),
        ("port_tx_packets", "Packets sent on a port", |port| port.tx_packets),
        ("port_tx_bytes", "Bytes sent on a port", |port| port.tx_bytes),
        ("port_ring_drops", "Packets that the kernel dropped for xtr", |port| port.ring_drops),
        ("port_fill_ring_empty", "Times that a driver found no buffer", |port| {
            port.fill_ring_empty
        }),
    ];
    let labels = |port: &PortRow| {
        vec![label("port", &port.interface.name), label("role", &port.interface.role)]
    };
    for (name, help, read) in states {
        out.gauges(name, help, ports.iter().map(|port| (labels(port), read(port) as f64)))?;
    }
    let early_drops = ports.iter().flat_map(|port| {
        let with = move |reason| [labels(port), vec![label("reason", reason)]].concat();
        port.early_drops.iter().map(move |(reason, &number)| (with(reason), number))
    });
    out.counters("port_early_drops", "Frames lost before a worker saw them", early_drops)?;
    let devices = ports.iter().flat_map(|port| {
        port.interface.devices.iter().map(move |device| {
            let names = vec![label("device", &device.name), label("driver", &device.driver)];
            let is_in_use = device.state == "up" && device.fault.is_none();
            ([labels(port), names].concat(), is_in_use.into())
        })
    });
    out.gauges("port_device_up", "Whether a device beneath a port carries its traffic", devices)?;
    let blocked = ports.iter().filter(|port| !port.segments.is_empty()).map(|port| {
        (labels(port), port.segments.iter().filter(|segment| segment.blocked).count() as f64)
    });
    out.gauges("port_blocked", "How many of a port's VLANs are blocked for a loop", blocked)?;
    out.totals(&totals, ports, labels)
}

fn instances(out: &mut Families, instances: &[InstanceRow]) -> fmt::Result {
    let totals: [Column<InstanceRow>; 2] = [
        ("instance_encapsulated_packets", "Packets put into an instance's tunnels", |row| {
            row.encapsulated
        }),
        ("instance_decapsulated_packets", "Packets taken out of an instance's tunnels", |row| {
            row.decapsulated
        }),
    ];
    // Prometheus keeps the label `instance` for the node that it scrapes.
    let labels = |row: &InstanceRow| {
        vec![label("iid", row.iid), label("name", &row.name), label("kind", &row.kind)]
    };
    out.totals(&totals, instances, labels)
}

fn agent(out: &mut Families, status: &AgentStatus, views: &Snapshot) -> fmt::Result {
    out.gauge("agent_synced", "Whether the agent has the forwarder's state", status.synced.into())?;
    out.gauge("pending_requests", "Lookups that have no answer yet", status.pending_requests)?;
    out.gauge("local_eids", "EIDs at this node", status.local_eids)?;
    out.gauge("registered_eids", "Local EIDs that a server confirmed", status.registered_eids)?;
    let events = views.control.iter().map(|(name, &number)| (vec![label("event", name)], number));
    out.counters("control_events", "The agent's messages and events", events)?;
    let down = views.locators.iter().filter(|row| !is_usable(&row.state)).count();
    out.gauge("locators", "Remote locators in use", views.locators.len() as u64)?;
    out.gauge("locators_down", "Those of them that cannot be reached", down as u64)?;
    out.histogram("resolution_seconds", "From a miss to its answer", &status.resolution)
}

fn peers(out: &mut Families, views: &Snapshot) -> fmt::Result {
    let locators = views.locators.iter().take(MAX_LOCATORS);
    let locators = locators.map(|row| (vec![label("rloc", row.rloc)], &row.state, row.rtt_ms));
    let servers = views.servers.iter().map(|row| {
        (vec![label("address", row.address), label("role", &row.role)], &row.state, row.rtt_ms)
    });
    for (kind, rows) in [("locator", Vec::from_iter(locators)), ("server", Vec::from_iter(servers))]
    {
        let up = rows.iter().map(|(labels, state, _)| (labels.clone(), is_usable(state).into()));
        out.gauges(&format!("{kind}_up"), "0 if it is known to be in trouble", up)?;
        let times = rows.into_iter().filter_map(|(labels, _, rtt)| Some((labels, rtt? / 1e3)));
        out.gauges(&format!("{kind}_rtt_seconds"), "Its round-trip time", times)?;
    }
    Ok(())
}

fn label(name: &'static str, value: impl Display) -> (&'static str, String) {
    (name, printable(&value.to_string()).into_owned())
}

struct Families<'a>(DescriptorEncoder<'a>);

impl Families<'_> {
    fn gauge(&mut self, name: &str, help: &str, number: u64) -> fmt::Result {
        self.gauges(name, help, [(Labels::new(), number as f64)])
    }

    fn gauges(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, f64)>,
    ) -> fmt::Result {
        self.family(name, help, series, ConstGauge::new)
    }

    fn counters(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, u64)>,
    ) -> fmt::Result {
        self.family(name, help, series, ConstCounter::new)
    }

    /// A family of counters for each column.
    fn totals<Row>(
        &mut self,
        columns: &[Column<Row>],
        rows: &[Row],
        labels: impl Fn(&Row) -> Labels,
    ) -> fmt::Result {
        columns.iter().try_for_each(|(name, help, read)| {
            self.counters(name, help, rows.iter().map(|row| (labels(row), read(row))))
        })
    }

    fn family<Number, Metric: EncodeMetric + TypedMetric>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, Number)>,
        metric: fn(Number) -> Metric,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, Metric::TYPE)?;
        series
            .into_iter()
            .try_for_each(|(labels, number)| metric(number).encode(family.encode_family(&labels)?))
    }

    /// The encoder wants each bucket's own count, where the view has running totals.
    fn histogram(&mut self, name: &str, help: &str, times: &Latencies) -> fmt::Result {
        let bounded = times.buckets.iter().map(|&(bound, total)| (bound as f64 / 1e6, total));
        let mut below = 0;
        let buckets: Vec<_> = (bounded.chain([(f64::INFINITY, times.count)]))
            .map(|(bound, total)| {
                (bound, total.saturating_sub(std::mem::replace(&mut below, total)))
            })
            .collect();
        let sum = times.sum_microseconds as f64 / 1e6;
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        family.encode_histogram::<NoLabelSet>(sum, times.count, &buckets, None)
    }
}
