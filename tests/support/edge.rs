//! A running node, and questions about its state.

use std::ops::{Deref, DerefMut};

use serde_json::Value;
use xtr_lab::{Namespace, Node};
use xtr_model::EidAddress;

use super::{Host, XTR, eventually};

pub struct Edge(pub Node);

impl Edge {
    /// Returns once the node forwards and its agent is in sync.
    pub fn start(namespace: &Namespace, config: &str) -> Self {
        let edge = Self(Node::start(XTR, namespace, config).unwrap());
        edge.wait_for_agent();
        edge
    }

    #[track_caller]
    pub fn wait_for_agent(&self) {
        let synced = |status: Value| status["agent"]["synced"] == true;
        eventually("the agent to be in sync", || self.show("status").is_ok_and(synced));
    }

    #[track_caller]
    pub fn view(&self, view: &str) -> Value {
        self.show(view).unwrap()
    }

    #[track_caller]
    pub fn rows(&self, view: &str) -> Vec<Value> {
        serde_json::from_value(self.view(view)).unwrap()
    }

    /// The row for exactly this address, prefix or MAC.
    #[track_caller]
    pub fn row(&self, view: &str, iid: u32, eid: &str) -> Option<Value> {
        let eid = eid.parse::<EidAddress>().unwrap().to_string();
        self.rows(view).into_iter().find(|row| row["iid"] == iid && row["eid"] == eid)
    }

    /// The number at a JSON pointer in a view.
    #[track_caller]
    pub fn number(&self, view: &str, pointer: &str) -> u64 {
        let number = self.view(view).pointer(pointer).and_then(Value::as_u64);
        number.unwrap_or_else(|| panic!("`show {view}` has no number at {pointer}"))
    }

    /// The process ids of the forwarder and the agent.
    pub fn pids(&self) -> [i32; 2] {
        ["/pid", "/agent/pid"].map(|pointer| self.number("status", pointer).try_into().unwrap())
    }

    #[track_caller]
    pub fn drops(&self, reason: &str) -> u64 {
        self.number("counters", &format!("/drops/{reason}"))
    }

    #[track_caller]
    pub fn wait_for_drops(&self, reason: &str, count: u64) {
        eventually(&format!("{count} drops as {reason}"), || self.drops(reason) >= count);
    }

    #[track_caller]
    pub fn wait_until_registered(&self, iid: u32, eid: &str) {
        eventually(&format!("[{iid}] {eid} to be registered"), || {
            self.row("database", iid, eid).is_some_and(|row| row["state"] == "registered")
        });
    }

    #[track_caller]
    pub fn wait_until_cached(&self, iid: u32, eid: &str, rloc: &str) {
        eventually(&format!("[{iid}] {eid} to be cached at {rloc}"), || {
            self.row("map-cache", iid, eid).is_some_and(|row| row["locators"][0]["address"] == rloc)
        });
    }

    #[track_caller]
    pub fn wait_for_flood_list<'a>(&self, rlocs: impl Iterator<Item = &'a str>) {
        let own = self.view("status")["rlocs"][0].take();
        for rloc in rlocs.filter(|&rloc| own != rloc) {
            eventually(&format!("{rloc} to be on the replication list"), || {
                let list = self.row("map-cache", 8010, "ff:ff:ff:ff:ff:ff").unwrap_or_default();
                list["locators"].as_array().into_iter().flatten().any(|l| l["address"] == rloc)
            });
        }
    }

    /// Lets the node see a routed host, and waits until it has registered both its addresses.
    #[track_caller]
    pub fn admit(&self, iid: u32, host: &Host) {
        host.greet_gateways();
        for address in host.addresses() {
            self.wait_until_registered(iid, address);
        }
    }

    /// Every packet that came in has gone out or been counted.
    #[track_caller]
    pub fn assert_accounts_balance(&self) {
        eventually("the counters to balance", || {
            let counters: xtr_model::views::Counters =
                serde_json::from_value(self.view("counters")).unwrap();
            let dropped: u64 = counters.drops.values().sum();
            counters.rx + counters.generated
                == counters.tx + counters.consumed + counters.held + dropped
        });
    }
}

impl Deref for Edge {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.0
    }
}

impl DerefMut for Edge {
    fn deref_mut(&mut self) -> &mut Node {
        &mut self.0
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("===== {}", self.namespace().name());
            for view in ["counters", "map-cache", "database", "neighbors"] {
                let table = self.xtr(&format!("show {view}"));
                eprintln!("{}", table.unwrap_or_else(|error| error.to_string()));
            }
        }
    }
}
