use std::fs;
use std::time::Duration;

use super::*;
use crate::config::*;
use crate::{Iid, Locator, MacAddr, Sgt};

const KEY: &str = "s3cret-words";
const NODE: &str = r#"[underlay]
interfaces = ["eth0"]
rlocs = ["192.0.2.1"]
[[mapping.server]]
address = "192.0.2.100"
key = "s3cret-words"
[[vrf]]
name = "red"
iid = 100
encap = "vxlan-gpe"
[[segment]]
name = "office"
vrf = "red"
gateways = ["10.1.0.1/24", "2001:db8:1::1/64"]
[[port]]
interface = "eth1"
segment = "office"
"#;
const MAP_SERVER: &str = r#"listen = ["192.0.2.100"]
[[site]]
name = "campus"
key = "k"
eids = [{ iid = 100, prefix = "10.1.0.0/16" }, { iid = 8010, prefix = "Any-MAC" }]
"#;

fn load_bytes(bytes: &[u8], key_file: &[u8]) -> Result<AnyConfig> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("xtr.toml"), bytes).unwrap();
    fs::write(folder.path().join("site.key"), key_file).unwrap();
    AnyConfig::load(&folder.path().join("xtr.toml"))
}

fn clean() -> Result<AnyConfig> {
    Ok(AnyConfig::Node(Box::new(Config::parse(NODE).unwrap())))
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

/// `text` is refused at its line that ends in `#!`, with `words` in the message.
#[track_caller]
fn assert_refused(text: &str, words: &str) {
    let error = Config::parse(text).expect_err(text);
    let marked = text.lines().position(|line| line.ends_with("#!")).map(|index| index + 1);
    assert_eq!(error.line, marked, "{error}");
    assert!(error.to_string().contains(words), "{error}");
    assert!(!format!("{error} {error:?}").contains("s3cret"), "{error}");
}

#[test]
fn what_is_left_out_gets_its_default() {
    let config = Config::parse(NODE).unwrap();
    assert_eq!(config.run_dir, Path::new("/run/xtr"));
    assert_eq!(config.underlay.udp_ports, UdpPorts { vxlan: 4789, vxlan_gpe: 4790, lisp: 4341 });
    assert!(config.underlay.ipv6_accept_zero_checksum && !config.underlay.ipv6_send_zero_checksum);
    let address: std::net::IpAddr = "192.0.2.100".parse().unwrap();
    let auth = AuthAlgorithm::HmacSha256;
    let mapping = config.mapping.as_ref().unwrap();
    let server = &mapping.servers[0];
    assert_eq!((&mapping.resolvers[..], server.address), (&[address][..], address));
    assert_eq!((&server.key, server.auth, server.proxy_reply), (&Secret::new(KEY), auth, true));
    assert_eq!(
        (mapping.request_rate, mapping.ttl_minutes, mapping.mac_afi as u16),
        (1000, 1440, 6)
    );
    assert_eq!(mapping.register_interval, Duration::from_secs(60));
    let instance = config.vrfs[0].instance;
    assert_eq!((instance.vni.get(), instance.dont_learn), (100, true));
    let segment = &config.segments[0];
    assert_eq!((segment.arp, segment.ageing.as_secs()), (ArpMode::Proxy, 300));
    let routing = segment.routing.as_ref().unwrap();
    assert_eq!(routing.gateway_mac, MacAddr([0, 0, 0x5e, 0, 1, 1]));
    assert_eq!((routing.register, routing.router_advertisements), (Register::Hosts, true));
    assert_eq!((config.ports[0].sgt, config.ports[0].storm_limit), (Sgt(0), 10_000));
}

#[test]
fn a_bridged_segment_learns_only_without_a_mapping_system() {
    let lan = "[[segment]]\nname = 'lan'\niid = 8010\n";
    for (start, learns) in [(NODE, false), ("[underlay]\ninterfaces = ['eth0']\n", true)] {
        let segment = Config::parse(&format!("{start}{lan}")).unwrap().segments.pop().unwrap();
        let bridging = segment.bridging.unwrap();
        assert_eq!((bridging.learn, bridging.instance.dont_learn), (learns, !learns));
        assert_eq!((segment.arp, bridging.instance.encap), (ArpMode::Suppress, Encap::VxlanGbp));
    }
}

#[test]
fn statics_and_policy_are_read_in_each_spelling() {
    let more = r#"[[static]]
        iid = 100
        eid = "10.2.0.0/24"
        rlocs = ["192.0.2.2", { address = "192.0.2.3", priority = 2, weight = 5 }]
        router-mac = "0200.0000.0002"
        [[policy.rule]]
        from = 10
        protocol = "TCP"
        ports = [22, "8000-8080"]
        action = "Deny"
        [[policy.group]]
        mac = "02-00-00-00-00-07"
        iid = 100
        sgt = 30"#;
    let config = Config::parse(&format!("{NODE}{more}")).unwrap();
    let second =
        Locator { address: "192.0.2.3".parse().unwrap(), priority: 2, weight: 5, path: vec![] };
    assert_eq!(config.statics[0].locators, [Locator::new("192.0.2.2".parse().unwrap()), second]);
    assert_eq!(config.statics[0].mac, Some(MacAddr([2, 0, 0, 0, 0, 2])));
    let (ports, action) = (vec![22..=22, 8000..=8080], PolicyAction::Deny);
    let rule = PolicyRule { from: Some(Sgt(10)), to: None, protocol: Some(6), ports, action };
    assert_eq!(config.policy.rules, [rule]);
    let members = "02:00:00:00:00:07".parse().unwrap();
    assert_eq!(config.policy.groups, [GroupRule { members, iid: Some(Iid(100)), sgt: Sgt(30) }]);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", NODE.replace('\n', "\r\n"));
    let forms = [
        windows.clone().into_bytes(),
        NODE.replace('\n', "\r").into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(NODE, u16::to_le_bytes),
        [b"# B\xfcro\n", NODE.as_bytes()].concat(),
        NODE.replace("vxlan-gpe", "VXLAN-GPE").into_bytes(),
    ];
    for form in forms {
        assert_eq!(load_bytes(&form, b""), clean());
    }
}

#[test]
fn a_mac_reads_the_same_in_each_notation() {
    let with_mac = |mac: &str| {
        Config::parse(&NODE.replace("[[port]]", &format!("gateway-mac = '{mac}'\n[[port]]")))
    };
    for mac in ["00:00:5e:00:01:01", "00-00-5E-00-01-01", "0000.5e00.0101"] {
        assert_eq!(with_mac(mac), Ok(Config::parse(NODE).unwrap()));
    }
    assert_ne!(with_mac("0000.5e00.0102"), Ok(Config::parse(NODE).unwrap()));
}

#[test]
fn a_key_file_reads_the_same_however_it_was_saved() {
    let text = NODE.replace("key = \"s3cret-words\"", "key-file = 'site.key'");
    let windows = format!("\u{feff}{KEY}\r\n");
    let unix = format!("{KEY}\n");
    for key in [KEY.into(), unix.into(), utf16(&windows, u16::to_le_bytes), windows.into()] {
        assert_eq!(load_bytes(text.as_bytes(), &key), clean());
    }
    assert_eq!(load_bytes(text.as_bytes(), b"\n").unwrap_err().cause, "the key is empty");
}

#[test]
fn a_legacy_code_page_in_a_value_is_named() {
    // In Shift JIS, a character's second byte can be a backslash.
    for name in [&b"B\xfcro"[..], b"\x95\\"] {
        let text = [NODE.as_bytes(), b"[[segment]]\nname = \"", name, b"\"\n"].concat();
        let error = load_bytes(&text, b"").unwrap_err();
        assert_eq!((error.line, error.fix.as_str()), (Some(19), "save the file as UTF-8"));
    }
}

#[test]
fn an_oversized_file_is_refused() {
    let error = load_bytes(&vec![b'#'; MAX_FILE_SIZE + 1], b"").unwrap_err();
    assert!(error.cause.contains("larger than the limit"), "{error}");
}

#[test]
fn a_wrong_value_is_refused_with_its_line_and_a_fix() {
    let key = "key = \"s3cret-words\"";
    for (from, to, words) in [
        ("rlocs = [\"192.0.2.1\"]", "rloc = ['192.0.2.1']", "did you mean `rlocs`?"),
        ("rlocs = [\"192.0.2.1\"]", "rlocs = '192.0.2.1'", "square brackets"),
        ("rlocs = [\"192.0.2.1\"]", "rlocs = ['192.0.2.1/24']", "leave out the length"),
        ("rlocs = [\"192.0.2.1\"]", "lisp-port = 4789", "both lisp-port and vxlan-port"),
        ("\"vxlan-gpe\"", "'vxlan-gpb'", "did you mean `vxlan-g"),
        ("\"vxlan-gpe\"", "'mpls'", "use one of: vxlan, "),
        ("\"vxlan-gpe\"", "“vxlan”", "curly quotes"),
        ("encap = \"vxlan-gpe\"", "check-previous-hop = true", "no effect without `rtr = true`"),
        ("encap = \"vxlan-gpe\"", "vni = 16777216", "24 bits"),
        ("iid = 100", "iid = 16777216", "set `vni`"),
        ("iid = 100", "iid = '100'", "without quotes"),
        ("[[vrf]]", "[vrf]", "double brackets"),
        ("vrf = \"red\"", "vrf = 'Red'", "did you mean `red`?"),
        ("\"2001:db8:1::1/64\"]", "'10.2.0.0/24']", "network or broadcast"),
        ("\"eth1\"", "'eth0'", "both a tenant port and an underlay"),
        ("\"eth1\"", "\"\\u001b[2J\"", "\\u{1b}[2J"),
        (key, "key = s3cret-words", "not valid TOML"),
        (key, "key = \"s3cret-words", "not valid TOML"),
        (key, "key = \"s3cret\\words\"", "not valid TOML"),
        (key, "key = ['s3cret-words']", "must be text"),
        (key, "kee = 's3cret-words'", "did you mean `key`?"),
        (key, "key-file = 's3cret-words'", "cannot read"),
    ] {
        assert_refused(&NODE.replacen(from, &format!("{to} #!"), 1), words);
    }
}

#[test]
fn a_contradiction_is_refused_with_its_line() {
    for (more, words) in [
        ("[[vrf]]; name = 'blue'; iid = 100 #!", "IID 100 is already used on line 9"),
        ("[[vrf]]; name = 'red' #!; iid = 7", "already used on line 8"),
        ("[[segment]]; name = 'b'; iid = 7; vni = 100 #!", "VNI 100 is already used"),
        ("[[segment]]; name = 'b'; iid = 7; encap = 'lisp' #!", "cannot carry"),
        ("[[segment]]; name = 'b'; iid = 7; arp = 'proxy' #!", "without `gateways`"),
        ("[[segment]]; name = 'b'; learn = true #!", "own `iid`"),
        ("[[segment]]; name = 'b'; vrf = 'red' #!", "without `gateways`"),
        ("[[segment]]; name = 'b'; vrf = 'red'; gateways = ['10.0.0.1/8'] #!", "on line 14"),
        ("[[segment]]; name = 'b'; vrf = 'red'; gateways = ['10.1.0.9/29'] #!", "overlaps"),
        (
            "[[segment]]; name='b'; vrf='red'; gateways=['10.2.0.1/24']; dhcp-servers=['10.9.0.9'] #!",
            "`relay-address`",
        ),
        ("[[port]]; interface = 'eth1' #!; segment = 'office'", "already used on line 16"),
        ("[[port]]; interface = 'eth1'; segment = 'office'; vlan = 4095 #!", "1 to 4094"),
        ("[[port]] #!; interface = 'eth2'", "has no `segment`"),
        ("[[static]]; iid = 7 #!", "no instance with IID 7"),
        ("[[static]]; iid = 100; eid = '10.2.0.1/24' #!", "\"10.2.0.0/24\""),
        ("[[static]]; iid = 100; eid = '02:00:00:00:00:01' #!", "is a VRF"),
        ("[[static]]; iid = 100; eid = '::/0'; rlocs = ['192.0.2.1'] #!", "own RLOC"),
        ("[[static]]; iid = 100; eid = '::/0'; rlocs = ['2001:db8::2'] #!", "IP version"),
        ("[[static]]; iid = 100; eid = '::/0'; rlocs = [{ path = [] }] #!", "`path` is empty"),
        (
            "[[static]]; iid = 100; eid = '::/0'; rlocs = [{ path = ['192.0.2.2', '192.0.2.3', '192.0.2.2'] }] #!",
            "twice",
        ),
        ("[[static]]; iid = 100; eid = '10.1.0.0/24->::/0' #!", "one IP version"),
        ("[[route]]; vrf = 'red'; prefix = '0.0.0.0/0'; via = '10.1.0.2' #!", "handoff segment"),
        ("[[vrf]]; name = 'blue'; iid = 7; carrier = 'red' #!", "may have no segment"),
        ("[[vrf]]; name = 'blue'; iid = 7; kernel-table = 9 #!", "`handoff = true`"),
        (
            "[[segment]]; name='b'; vrf='red'; gateways=['10.2.0.1/24']; handoff=true; iid=7 #!",
            "takes no `iid`",
        ),
        (
            "[[segment]]; name='b'; vrf='red'; gateways=['10.2.0.1/24']; handoff=true; kernel-interface='k'; [[port]]; interface='k' #!",
            "makes itself",
        ),
        ("[[policy.rule]]; protocol = 'icmp'; ports = [1] #!; action = 'deny'", "\"tcp\""),
        ("[[policy.rule]]; ports = ['9-8'] #!; action = 'deny'", "rising range"),
        ("[workers]; ring-size = 1000 #!", "use 512 or 1024"),
        ("[workers]; cpus = [1, 1] #!", "list it once"),
    ] {
        assert_refused(&format!("{NODE}{}\n", more.replace("; ", "\n")), words);
    }
}

#[test]
fn two_vrfs_may_hold_the_same_subnet() {
    let more = "[[vrf]]\nname = 'blue'\niid = 7\n\
                [[segment]]\nname = 'b'\nvrf = 'blue'\ngateways = ['10.1.0.1/24']";
    let config = Config::parse(&format!("{NODE}{more}")).unwrap();
    assert_eq!(config.segments[1].routing.as_ref().unwrap().vrf, 1);
}

#[test]
fn the_two_kinds_of_file_are_told_apart() {
    let Ok(AnyConfig::MapServer(config)) = load_bytes(MAP_SERVER.as_bytes(), b"") else {
        panic!("not read as a Map-Server's file");
    };
    assert_eq!(config.registration_timeout, Duration::from_secs(180));
    assert_eq!(config.sites[0].eids[1], SiteEid { iid: Iid(8010), range: EidRange::AnyMac });
    assert!(Config::parse(MAP_SERVER).unwrap_err().fix.contains("xtr map-server"));
    assert!(MapServerConfig::parse(NODE).unwrap_err().fix.contains("xtr run"));
}

#[test]
fn no_truncated_file_panics_or_shows_the_key() {
    for end in 0..NODE.len() {
        if let Err(error) = Config::parse(&NODE[..end]) {
            assert!(!error.to_string().contains("s3c"), "{error}");
        }
    }
}

#[test]
fn control_defaults_by_the_file_and_refuses_what_nobody_would_act_on() {
    let file = |mapping: &str, keys: &str| {
        format!("underlay.interfaces = ['up']\n{mapping}\n[[vrf]]\nname = 'v'\niid = 1\n{keys}")
    };
    let lisp = "mapping.resolvers = ['192.0.2.1']";
    for (mapping, keys, expected) in [
        ("", "", &["static"][..]),
        (lisp, "", &["lisp"]),
        (lisp, "control = 'static'", &["static"]),
        ("", "control = 'channel'", &["channel"]),
        (lisp, "control = ['channel', 'lisp']", &["lisp", "channel"]),
    ] {
        let control = Config::parse(&file(mapping, keys)).unwrap().vrfs[0].instance.control;
        assert_eq!(Vec::from_iter(control.names()), expected);
    }
    let database =
        "[[database]]\niid = 1\neid = '10.0.0.0/8'\nrlocs = [{ address = '192.0.2.2', vni = 5 }]";
    let server = "mapping.server = [{ address = '192.0.2.1', key = 'k' }]";
    for (mapping, keys, words) in [
        ("", "control = 'lisp'", "there is no [mapping]"),
        ("", "control = 'evpn'", "no EVPN agent"),
        ("", "control = ['static', 'channel']", "stands alone"),
        (lisp, "control = 'channel'\npetr = ['192.0.2.9']", "\"lisp\" in the instance's `control`"),
        (server, database, "vni"),
    ] {
        let error = Config::parse(&file(mapping, keys)).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
