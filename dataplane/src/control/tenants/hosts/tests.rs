use xtr_model::config::Config;

use super::*;

struct Scene {
    hosts: Hosts,
    tables: TableWriter,
    out: Actions,
}

impl Scene {
    fn new(ports: &[&str]) -> Self {
        let ports =
            ports.iter().map(|name| format!("{{ interface = '{name}', segment = 'lan' }},"));
        let config = Config::parse(&format!(
            "underlay = {{ interfaces = ['up'] }}
            vrf = [{{ name = 'red', iid = 1 }}]
            segment = [{{ name = 'lan', vrf = 'red', iid = 2, gateways = ['10.1.0.1/24'] }}]
            port = [{}]",
            ports.collect::<String>()
        ));
        let config = config.unwrap();
        let tables = TableWriter::new(&config).unwrap();
        Self { hosts: Hosts::new(tables.topology().clone()), tables, out: Actions::default() }
    }

    fn see(&mut self, port: u16, station: u64, address: Option<[u8; 4]>) {
        let (mac, address) = (MacAddr::from_bits(station << 8 | 2), address.map(IpAddr::from));
        let (port, now) = (PortId(port), Duration::ZERO);
        self.hosts.see_station(port, mac, now, &mut self.tables, &mut self.out);
        if let Some(address) = address {
            let holder =
                Holder { port, mac, evidence: Evidence::Data, is_router: false, since: now };
            self.hosts.enter(address, holder, now, &mut self.tables, &mut self.out);
        }
    }

    fn per_port(&self) -> Vec<u32> {
        self.hosts.topology.ports.iter().map(|port| self.hosts.count_on(port.id)).collect()
    }
}

#[test]
fn a_station_that_changes_port_takes_its_addresses_along() {
    let mut scene = Scene::new(&["p", "q"]);
    scene.see(0, 7, Some([10, 1, 0, 7]));
    scene.see(0, 8, None);
    scene.out.events.clear();
    scene.see(1, 7, None);
    assert_eq!(scene.per_port(), [1, 3]);
    let is_move = |event: &&Event| matches!(event, Event::HostAt(place) if place.interface == "q");
    assert_eq!((scene.out.events.iter().filter(is_move).count(), scene.out.events.len()), (3, 3));
}

#[test]
fn ports_that_flood_the_table_leave_each_other_port_its_share() {
    let mut scene = Scene::new(&["p", "q", "r", "s"]);
    for (port, stations) in [(0, 140_000), (1, 110_000), (2, 10_000), (3, 10_000)] {
        for station in 0..stations {
            scene.see(port, u64::from(port) << 20 | station, None);
            scene.out.events.clear();
        }
    }
    assert_eq!(scene.per_port(), [131_072, 98_303, 8192, 8192]);
}
