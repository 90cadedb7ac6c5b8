//! What `xtr top` says: rates, from the last two samples.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Instant;

use xtr_model::views::{Counters, InstanceRow, PortRow};

use super::census::Census;
use crate::node::{Snapshot, is_usable, is_working, link_state};
use crate::output::{Listed, duration, listed};

pub struct Sample {
    pub views: Snapshot,
    pub at: Instant,
}

impl Sample {
    pub fn new(views: Snapshot) -> Self {
        Self { views, at: Instant::now() }
    }
}

pub struct Board {
    pub before: Sample,
    pub now: Sample,
    pub census: Census,
}

pub struct Panel {
    pub title: &'static str,
    pub headings: &'static [&'static str],
    pub lines: Vec<Line>,
}

pub struct Line {
    pub cells: Vec<String>,
    pub is_alarming: bool,
}

fn calm(cells: Vec<String>) -> Line {
    Line { cells, is_alarming: false }
}

impl Board {
    /// How fast a counter grows. Unknown at first, and just after a restart or a clear.
    fn rate(&self, read: impl Fn(&Snapshot) -> Option<u64>) -> Option<f64> {
        let growth = read(&self.now.views)?.checked_sub(read(&self.before.views)?)?;
        Some(growth as f64 / (self.now.at - self.before.at).as_secs_f64())
    }

    fn packet_rate(&self, read: impl Fn(&Counters) -> Option<u64>) -> Option<f64> {
        self.rate(|views| read(views.packets.as_ref()?))
    }

    pub fn summary(&self) -> [Line; 2] {
        let views = &self.now.views;
        let Some(node) = &views.forwarder else {
            let silent = vec!["The forwarder does not answer.".into()];
            return [Line { cells: silent, is_alarming: true }, calm(Vec::new())];
        };
        let agent = match &views.agent {
            Some(agent) if agent.synced => "agent in sync",
            Some(_) => "agent not yet in sync",
            None => "no agent",
        };
        let state = vec![
            format!("xtr at {}", listed(&node.rlocs)),
            format!("up {}", duration(node.uptime_seconds)),
            agent.into(),
            format!("hosts {}", node.hosts),
            format!("mappings {}", node.mappings),
        ];
        let rate = |name, read: fn(&Counters) -> u64| {
            format!("{name} {}", short(self.packet_rate(|counters| Some(read(counters)))))
        };
        let rates = vec![
            rate("packets/s: rx", |counters| counters.rx),
            rate("tx", |counters| counters.tx),
            rate("encapsulated", |counters| counters.encapsulated),
            rate("decapsulated", |counters| counters.decapsulated),
            rate("dropped", |counters| counters.drops.values().sum()),
        ];
        [Line { cells: state, is_alarming: !node.agent_connected }, calm(rates)]
    }

    pub fn ports(&self) -> Panel {
        let line = |port: &PortRow| {
            let link = &port.interface;
            let rate = |read: fn(&PortRow) -> u64| {
                self.rate(|views| {
                    views.ports.iter().find(|p| p.interface.name == link.name).map(read)
                })
            };
            let ring_drops = rate(|port| port.ring_drops);
            let cells = vec![
                link.name.clone(),
                link.role.clone(),
                link_state(link).into(),
                short(rate(|port| port.rx_packets)),
                short(rate(|port| port.rx_bytes).map(|bytes| bytes * 8.0)),
                short(rate(|port| port.tx_packets)),
                short(rate(|port| port.tx_bytes).map(|bytes| bytes * 8.0)),
                short(ring_drops),
            ];
            // In zero-copy it is the NIC that drops what finds no buffer.
            let missed = rate(|port| port.early_drops.get("nic-missed").copied().unwrap_or(0));
            Line {
                cells,
                is_alarming: !is_working(link) || ring_drops > Some(0.0) || missed > Some(0.0),
            }
        };
        Panel {
            title: "Ports",
            headings: &[
                "PORT",
                "ROLE",
                "LINK",
                "RX/s",
                "RX BIT/s",
                "TX/s",
                "TX BIT/s",
                "RING DROPS/s",
            ],
            lines: self.now.views.ports.iter().map(line).collect(),
        }
    }

    pub fn workers(&self) -> Panel {
        let workers = self.now.views.packets.as_ref().map_or(0, |packets| packets.worker_rx.len());
        let line = |worker: usize| {
            let rate = self.packet_rate(|counters| counters.worker_rx.get(worker).copied());
            calm(vec![worker.to_string(), short(rate)])
        };
        Panel {
            title: "Workers",
            headings: &["WORKER", "RX/s"],
            lines: (0..workers).map(line).collect(),
        }
    }

    pub fn instances(&self) -> Panel {
        let lines = self.now.views.instances.iter().map(|InstanceRow { iid, .. }| {
            let rate = |read: fn(&InstanceRow) -> u64| {
                short(self.rate(|views| {
                    let at = views.instances.binary_search_by_key(iid, |row| row.iid).ok()?;
                    Some(read(&views.instances[at]))
                }))
            };
            let (hosts, mappings) =
                self.census.get(iid).map_or((0, 0), |it| (it.hosts, it.mappings));
            calm(vec![
                iid.to_string(),
                hosts.to_string(),
                mappings.to_string(),
                rate(|row| row.encapsulated),
                rate(|row| row.decapsulated),
            ])
        });
        Panel {
            title: "Instances",
            headings: &["IID", "HOSTS", "MAPS", "ENCAP/s", "DECAP/s"],
            lines: lines.collect(),
        }
    }

    pub fn drops(&self) -> Panel {
        let lines = self.fastest_first(|packets| &packets.drops, true);
        Panel { title: "Drops", headings: &["REASON", "PER s", "TOTAL"], lines }
    }

    pub fn slow_path(&self) -> Panel {
        let lines = self.fastest_first(|packets| &packets.slow_path, false);
        Panel { title: "Slow path", headings: &["CAUSE", "PER s", "TOTAL"], lines }
    }

    /// A line for each of these counters that is above zero.
    fn fastest_first(
        &self,
        counters: fn(&Counters) -> &BTreeMap<String, u64>,
        growth_alarms: bool,
    ) -> Vec<Line> {
        let totals = self.now.views.packets.iter().flat_map(counters);
        let mut rows: Vec<_> = (totals.filter(|&(_, &total)| total > 0))
            .map(|(name, total)| {
                (name, self.packet_rate(|all| counters(all).get(name).copied()), total)
            })
            .collect();
        rows.sort_by_key(|&(_, rate, total)| Reverse((rate.map(|rate| rate.ceil() as u64), total)));
        let lines = rows.into_iter().map(|(name, rate, total)| Line {
            cells: vec![name.clone(), short(rate), total.to_string()],
            is_alarming: growth_alarms && rate > Some(0.0),
        });
        lines.collect()
    }

    pub fn misses(&self) -> Panel {
        let views = &self.now.views;
        let counted = ["misses", "misses-dropped", "map-requests-unanswered"].map(|name| {
            let read = |views: &Snapshot| views.control.get(name).copied();
            calm(vec![name.into(), short(self.rate(read)), listed(read(views))])
        });
        let mut lines = Vec::from(counted);
        if let Some(agent) = &views.agent {
            let (sum, count) = (agent.resolution.sum_microseconds, agent.resolution.count);
            let mean = sum.checked_div(count).map(|mean| format!("{:.1}ms", mean as f64 / 1e3));
            lines.push(calm(vec![
                "waiting now".into(),
                "".into(),
                agent.pending_requests.to_string(),
            ]));
            lines.push(calm(vec!["mean time to resolve".into(), "".into(), listed(mean)]));
        }
        Panel { title: "Misses", headings: &["", "PER s", "TOTAL"], lines }
    }

    pub fn locators(&self) -> Panel {
        let locators = self.now.views.locators.iter();
        let lines =
            locators.map(|row| Line { cells: row.cells(), is_alarming: !is_usable(&row.state) });
        let headings = xtr_model::views::LocatorRow::HEADINGS;
        Panel { title: "Locators", headings, lines: lines.collect() }
    }
}

/// About three digits, with k, M or G.
fn short(rate: Option<f64>) -> String {
    listed(rate.map(|rate| {
        let units = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
        match units.into_iter().find(|&(size, _)| rate >= size) {
            Some((size, unit)) => format!("{:.1}{unit}", rate / size),
            None if rate > 0.0 && rate < 10.0 => format!("{rate:.1}"),
            None => format!("{rate:.0}"),
        }
    }))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_rate_is_growth_over_time_and_unknown_after_a_restart() {
        let start = Instant::now();
        let rate = |before, now| {
            let [before, now] = [(before, 0), (now, 2)].map(|(rx, seconds)| Sample {
                views: Snapshot {
                    packets: Some(Counters { rx, ..Counters::default() }),
                    ..Snapshot::default()
                },
                at: start + Duration::from_secs(seconds),
            });
            let board = Board { before, now, census: Census::new() };
            short(board.packet_rate(|counters| Some(counters.rx)))
        };
        assert_eq!(
            [rate(5, 5), rate(5, 6), rate(0, 3_000_000), rate(9, 1)],
            ["0", "0.5", "1.5M", "-"]
        );
    }
}
