//! Who has an address, on two nodes whose hosts and mapping system are played here.

use xtr_model::MacAddr;
use xtr_wire::peer::Message;

use super::*;
use crate::control::{ClientId, Input};
use crate::pipeline::{Origin, Punt};
use crate::tables::PortId;

const ADDRESS: [u8; 4] = [10, 1, 0, 10];
const STEP: Duration = Duration::from_millis(1);

/// A node, a port and a MAC's last byte.
type Place = (usize, u16, u8);

struct World {
    nodes: [Rig; 2],
    agents: [ClientId; 2],
    /// The hosts that answer for the address, and how long that takes them.
    live: Vec<(Place, Duration)>,
    answers: Vec<(Duration, Place)>,
    registered: Option<usize>,
    registrations: usize,
    /// As a node that is not xtr.
    is_deaf: [bool; 2],
    questions: usize,
    now: Duration,
}

fn mac(number: u8) -> MacAddr {
    MacAddr([2, 0, 0, 0, 0, number])
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl World {
    fn new(segment_keys: &str, rest: &str) -> Self {
        let config = |rest| {
            format!(
                "underlay.interfaces = ['up']
                vrf = [{{ name = 'red', iid = 1, control = 'channel' }}]
                segment = [{{ name = 'lan', vrf = 'red', gateways = ['10.1.0.1/24'] {segment_keys} }}]
                port = [{{ interface = 'a', segment = 'lan' }}, {{ interface = 'b', segment = 'lan' }}]
                {rest}"
            )
        };
        let mut nodes =
            [(1, rest), (2, "")].map(|(number, rest)| Rig::numbered(&config(rest), number));
        let agents = nodes.each_mut().map(|node| node.owner("agent", 10));
        let (live, answers, now) = Default::default();
        Self {
            nodes,
            agents,
            live,
            answers,
            registered: None,
            registrations: 0,
            is_deaf: [false; 2],
            questions: 0,
            now,
        }
    }

    /// With host 1 on the first port of the first node, known by its ARP and answering at once.
    fn settled() -> Self {
        let mut world = Self::new("", "");
        world.arrive((0, 0, 1), Sign::Announcement);
        world.run(ms(5000));
        world
    }

    fn show(&mut self, (node, port, number): Place, sign: Sign) {
        let sighting = Sighting::new(PortId(port), mac(number), Some(ADDRESS.into()), sign);
        self.nodes[node].give(Input::Punt(Punt::Seen(sighting)));
    }

    fn arrive(&mut self, place: Place, sign: Sign) {
        self.live.push((place, Duration::ZERO));
        self.show(place, sign);
    }

    fn leave(&mut self, place: Place) {
        self.live.retain(|(it, _)| *it != place);
    }

    fn lease(&mut self, (node, port, number): Place, seconds: u32) {
        let (port, mac, address) = (PortId(port), mac(number), ADDRESS.into());
        self.nodes[node].give(Input::Punt(Punt::Lease { port, mac, address, seconds }));
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now += STEP;
            for node in 0..2 {
                self.nodes[node].wait(STEP);
                self.serve(node);
            }
            let now = self.now;
            for (_, place) in Vec::from_iter(self.answers.extract_if(.., |(due, _)| *due <= now)) {
                self.show(place, Sign::Answer);
            }
        }
    }

    fn serve(&mut self, node: usize) {
        let actions = &mut self.nodes[node].control.node.actions;
        let (frames, datagrams) =
            (std::mem::take(&mut actions.frames), std::mem::take(&mut actions.datagrams));
        for (origin, frame) in frames
            .into_iter()
            .filter(|(_, it)| it[12..14] == [8, 6] && it[21] == 1 && it[38..42] == ADDRESS)
        {
            let is_asked = |&&((at, port, number), _): &&(Place, Duration)| {
                let is_there = at == node && origin == Origin::ToPort(PortId(port));
                is_there
                    && frame[28..32] != ADDRESS
                    && (frame[..6] == mac(number).0 || frame[0] == 0xff)
            };
            self.questions += 1;
            self.answers.extend(
                self.live.iter().filter(is_asked).map(|&(place, delay)| (self.now + delay, place)),
            );
        }
        for (_, payload) in datagrams.into_iter().filter(|_| self.is_deaf == [false; 2]) {
            let other = &mut self.nodes[1 - node];
            let table = other.control.topology().table_of_vni(1).unwrap();
            let (from, message) = (peer(node as u8 + 1), Message::parse(&payload[8..]).unwrap());
            other.give(Input::Punt(Punt::Peer { table, from, message }));
        }
        for event in self.nodes[node].read(self.agents[node]) {
            let eid = json!({ "iid": 1, "eid": "10.1.0.10/32" });
            let command = |kind: &str| json!({ "type": kind, "iid": 1, "eid": eid["eid"] });
            match (event["type"].as_str().unwrap(), self.registered) {
                ("eid-up", old) => {
                    (self.registered, self.registrations) = (Some(node), self.registrations + 1);
                    self.nodes[node].tell(self.agents[node], command("remove"));
                    if let Some(old) = old.filter(|&old| old != node) {
                        self.nodes[old]
                            .tell(self.agents[old], install(1, "10.1.0.10/32", node as u8 + 1));
                        self.nodes[old].tell(self.agents[old], command("away"));
                    }
                }
                ("eid-down", Some(old)) if old == node => self.registered = None,
                ("miss", Some(at)) if at != node => self.nodes[node]
                    .tell(self.agents[node], install(1, "10.1.0.10/32", at as u8 + 1)),
                _ => {}
            }
        }
    }

    /// Each host that a node has entered.
    fn holders(&self) -> Vec<Place> {
        let of_node = |node: usize| {
            let control = &self.nodes[node].control;
            let segment = control.topology()[PortId(0)].segment;
            control
                .node
                .tenants
                .hosts
                .holder((segment, ADDRESS.into()))
                .map(|it| (node, it.port.0, it.mac.0[5]))
        };
        (0..2).filter_map(of_node).collect()
    }

    /// How long it takes until this host alone has the address, and is registered.
    fn time_until(&mut self, place: Place) -> Duration {
        let start = self.now;
        while self.holders() != [place] || self.registered != Some(place.0) {
            assert!(self.now < start + ms(20_000), "{:?} has it", self.holders());
            self.run(STEP);
        }
        self.now - start
    }

    #[track_caller]
    fn assert_keeps(&mut self, place: Place, time: Duration) {
        for _ in 0..time.as_millis() {
            self.run(STEP);
            assert_eq!(
                (self.holders(), self.registered),
                (vec![place], Some(place.0)),
                "at {:?}",
                self.now
            );
        }
    }

    fn duplicates(&mut self) -> [usize; 2] {
        self.nodes.each_mut().map(|node| node.rows("duplicates").len())
    }
}

const OWNER: Place = (0, 0, 1);
/// On the owner's port, on another, and on another node.
const RIVALS: [Place; 3] = [(0, 0, 2), (0, 1, 2), (1, 0, 2)];

#[test]
fn an_owner_that_answers_never_loses_to_an_announcement_and_the_conflict_ends_with_its_rival() {
    for rival in RIVALS {
        let mut world = World::settled();
        world.arrive(rival, Sign::Announcement);
        world.assert_keeps(OWNER, ms(15_000));
        assert_eq!(world.duplicates(), [1, rival.0], "{rival:?}");
        assert!(world.questions < 60, "{}", world.questions);
        world.leave(rival);
        world.assert_keeps(OWNER, ms(12_000));
        assert_eq!(world.duplicates(), [0, 0]);
    }
}

#[test]
fn a_failover_waits_only_for_the_old_owners_silence_and_a_move_for_nothing() {
    for (new, longest) in
        [((0, 0, 2), 22), ((0, 1, 2), 22), ((1, 0, 2), 26), ((0, 1, 1), 1), ((1, 0, 1), 5)]
    {
        let mut world = World::settled();
        world.leave(OWNER);
        world.arrive(new, Sign::Announcement);
        assert!(world.time_until(new) <= ms(longest), "{new:?}");
        world.assert_keeps(new, ms(3000));
        assert_eq!(world.duplicates(), [0, 0]);
    }
}

#[test]
fn an_owner_that_leaves_just_after_it_has_answered_is_soon_followed() {
    for rival in RIVALS {
        let mut world = World::settled();
        world.arrive(rival, Sign::Announcement);
        world.run(ms(10));
        world.leave(OWNER);
        assert!(world.time_until(rival) < ms(200), "{rival:?}");
    }
}

#[test]
fn a_slow_owner_gets_its_address_back_and_then_keeps_it() {
    for rival in RIVALS {
        let mut world = World::settled();
        world.live[0].1 = ms(300);
        world.arrive(rival, Sign::Announcement);
        world.run(ms(400));
        world.assert_keeps(OWNER, ms(10_000));
    }
}

#[test]
fn the_older_host_wins_where_the_newer_has_registered_unasked_whichever_node_it_is_on() {
    for (owner, rival) in
        [(OWNER, (1, 0, 2)), ((1, 1, 1), (0, 0, 2)), (OWNER, (1, 0, 1)), (OWNER, (0, 1, 1))]
    {
        let mut world = World::new("", "");
        world.arrive(owner, Sign::Question);
        world.run(ms(2000));
        world.arrive(rival, Sign::Question);
        world.run(ms(10));
        world.assert_keeps(owner, ms(5000));
        assert_eq!(world.duplicates()[rival.0], 1, "{owner:?} {rival:?}");
        world.leave(owner);
        assert!(world.time_until(rival) < ms(4100));
    }
}

#[test]
fn two_that_start_at_the_same_moment_end_with_one_owner() {
    let mut world = World::new("", "");
    world.arrive(OWNER, Sign::Question);
    world.arrive((1, 0, 2), Sign::Question);
    world.run(ms(100));
    world.assert_keeps(OWNER, ms(5000));
}

#[test]
fn data_displaces_only_an_owner_that_has_stopped_answering_and_is_no_duplicate() {
    for rival in [(0, 0, 2), (0, 1, 2)] {
        let mut world = World::settled();
        let talk = |world: &mut World, tenths, expected| {
            for _ in 0..tenths {
                world.show(rival, Sign::Data);
                world.assert_keeps(expected, ms(100));
            }
        };
        talk(&mut world, 100, OWNER);
        assert_eq!(world.duplicates(), [0, 0]);
        world.leave(OWNER);
        talk(&mut world, 29, OWNER);
        world.run(ms(1200));
        world.show(rival, Sign::Data);
        assert_eq!(world.holders(), [rival]);
    }
}

#[test]
fn a_lease_takes_an_address_at_once_and_keeps_it_through_a_short_silence() {
    for client in RIVALS {
        let mut world = World::settled();
        world.lease(client, 600);
        world.live.push((client, Duration::ZERO));
        world.run(ms(20));
        world.assert_keeps(client, ms(1000));
        world.leave(client);
        world.show(OWNER, Sign::Announcement);
        world.assert_keeps(client, ms(2900));
        assert!(world.time_until(OWNER) < ms(1500), "{client:?}");
    }
}

#[test]
fn source_guard_admits_a_lease_wherever_its_host_goes_and_only_while_it_runs() {
    let mut world = World::new(", source-guard = true", "");
    world.arrive(OWNER, Sign::Announcement);
    world.run(ms(2000));
    assert_eq!(world.holders(), []);
    world.lease(OWNER, 10);
    assert!(world.time_until(OWNER) < ms(50));
    world.leave(OWNER);
    RIVALS.into_iter().for_each(|thief| world.arrive(thief, Sign::Announcement));
    world.run(ms(5000));
    assert!(world.holders().iter().all(|&it| it == OWNER));
    world.arrive((1, 1, 1), Sign::Announcement);
    assert!(world.time_until((1, 1, 1)) < ms(50));
    world.run(ms(6000));
    assert_eq!(world.holders(), []);
}

#[test]
fn a_pin_needs_no_answer_and_yields_to_no_lease() {
    for rival in RIVALS.into_iter().chain([(0, 1, 1), (1, 0, 1)]) {
        let mut world = World::new(
            "",
            "host = [{ address = '10.1.0.10', mac = '02:00:00:00:00:01', interface = 'a' }]",
        );
        world.run(ms(1));
        world.arrive(rival, Sign::Announcement);
        world.assert_keeps(OWNER, ms(1000));
        world.lease(rival, 600);
        world.assert_keeps(OWNER, ms(5000));
    }
}

#[test]
fn a_node_that_heeds_no_defence_cannot_make_the_two_register_without_end() {
    let mut world = World::settled();
    world.is_deaf[1] = true;
    world.arrive((1, 0, 2), Sign::Question);
    world.run(ms(10_000));
    assert!((10..40).contains(&world.registrations), "{}", world.registrations);
}

#[test]
fn a_reload_or_a_link_may_take_either_party_away_in_the_middle() {
    for down in ["a", "b"] {
        let mut world = World::settled();
        world.arrive((0, 1, 2), Sign::Announcement);
        world.run(ms(2000));
        world.nodes[0].set_links(&[down]);
        world.run(STEP);
        assert_eq!(world.holders(), [if down == "a" { (0, 1, 2) } else { OWNER }]);
        assert_eq!(world.duplicates(), [0, 0]);
    }
    let mut world = World::settled();
    RIVALS.into_iter().for_each(|rival| world.arrive(rival, Sign::Announcement));
    world.run(ms(500));
    world.nodes[0].reload("underlay.interfaces = ['up']\nvrf = [{ name = 'red', iid = 1 }]");
    world.nodes[0].wait(ms(20_000));
    assert_eq!(world.nodes[0].rows("duplicates").len(), 0);
}

#[test]
fn one_port_that_claims_every_address_leaves_room_for_anothers_failover() {
    let mut world = World::settled();
    let config = "underlay.interfaces = ['up']\nvrf = [{ name = 'red', iid = 1 }]
        segment = [{ name = 'lan', vrf = 'red', gateways = ['10.1.0.1/16'] }]
        port = [{ interface = 'a', segment = 'lan' }, { interface = 'b', segment = 'lan' }]";
    world.nodes[0].reload(config);
    for (port, number) in [(0, 7), (1, 8)] {
        for at in 256..6000_u16 {
            let address = [10, 1, (at >> 8) as u8, at as u8].into();
            let sighting =
                Sighting::new(PortId(port), mac(number), Some(address), Sign::Announcement);
            world.nodes[0].give(Input::Punt(Punt::Seen(sighting)));
        }
    }
    assert_eq!(world.nodes[0].control.node.actions.frames.len(), 256);
    world.leave(OWNER);
    world.arrive((0, 0, 2), Sign::Announcement);
    assert!(world.time_until((0, 0, 2)) < ms(25));
}

#[test]
fn a_rival_that_has_left_inherits_nothing_from_an_owner_that_follows_it() {
    for rival in [(0, 0, 2), (0, 1, 2), (1, 0, 2)] {
        let mut world = World::settled();
        world.arrive(rival, Sign::Announcement);
        world.run(ms(10));
        world.leave(rival);
        world.run(ms(15));
        world.leave((0, 0, 1));
        for _ in 0..3000 {
            world.run(STEP);
            assert!(!world.holders().contains(&rival), "{rival:?} at {:?}", world.now);
        }
    }
}
