//! The mapping record that replies, registrations and notifications share (RFC 9301 §5.4).

use super::{Address, ParseError, Reader, counted, flag};

const AUTHORITATIVE: u8 = 0x10;
const ACTION_SHIFT: u8 = 5;
const VERSION_MASK: u16 = 0x0fff;

const LOCAL: u8 = 0x04;
const PROBED: u8 = 0x02;
const REACHABLE: u8 = 0x01;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Prefix {
    pub address: Address,
    pub length: u8,
}

impl Prefix {
    /// The length, then the address.
    pub(super) fn parse(reader: &mut Reader) -> Result<Self, ParseError> {
        let [length] = reader.array("prefix")?;
        Ok(Self { address: Address::parse(reader)?, length })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        out.push(self.length);
        self.address.emit(out);
    }
}

/// The three ACT bits. Peers use values beyond those named here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Action(pub u8);

impl Action {
    pub const NONE: Self = Self(0);
    pub const NATIVE_FORWARD: Self = Self(1);
    pub const SEND_MAP_REQUEST: Self = Self(2);
    pub const DROP: Self = Self(3);
    pub const POLICY_DENIED: Self = Self(4);
    pub const AUTH_FAILURE: Self = Self(5);
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Record {
    pub eid: Prefix,
    pub ttl_minutes: u32,
    /// Applies only when there are no locators.
    pub action: Action,
    pub authoritative: bool,
    pub version: u16,
    pub locators: Vec<LocatorRecord>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct LocatorRecord {
    pub address: Address,
    pub priority: u8,
    pub weight: u8,
    pub multicast_priority: u8,
    pub multicast_weight: u8,
    pub local: bool,
    pub probed: bool,
    pub reachable: bool,
}

impl Record {
    pub(super) fn parse(reader: &mut Reader) -> Result<Self, ParseError> {
        let ttl_minutes = reader.u32("record")?;
        let [locator_count, length, flags, _] = reader.array("record")?;
        let version = reader.u16("record")? & VERSION_MASK;
        Ok(Self {
            eid: Prefix { address: Address::parse(reader)?, length },
            ttl_minutes,
            action: Action(flags >> ACTION_SHIFT),
            authoritative: flags & AUTHORITATIVE != 0,
            version,
            locators: reader.repeat(locator_count, LocatorRecord::parse)?,
        })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let (count, locators) = counted(&self.locators);
        let flags = self.action.0 << ACTION_SHIFT | flag(self.authoritative, AUTHORITATIVE);
        out.extend(self.ttl_minutes.to_be_bytes());
        out.extend([count, self.eid.length, flags, 0]);
        out.extend((self.version & VERSION_MASK).to_be_bytes());
        self.eid.address.emit(out);
        locators.iter().for_each(|locator| locator.emit(out));
    }

    /// The bytes that this record takes in a message.
    pub fn wire_len(&self) -> usize {
        let mut bytes = Vec::with_capacity(128);
        self.emit(&mut bytes);
        bytes.len()
    }
}

impl LocatorRecord {
    fn parse(reader: &mut Reader) -> Result<Self, ParseError> {
        let [priority, weight, multicast_priority, multicast_weight, _, flags] =
            reader.array("locator")?;
        Ok(Self {
            address: Address::parse(reader)?,
            priority,
            weight,
            multicast_priority,
            multicast_weight,
            local: flags & LOCAL != 0,
            probed: flags & PROBED != 0,
            reachable: flags & REACHABLE != 0,
        })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        let flags =
            flag(self.local, LOCAL) | flag(self.probed, PROBED) | flag(self.reachable, REACHABLE);
        out.extend([self.priority, self.weight, self.multicast_priority, self.multicast_weight]);
        out.extend([0, flags]);
        self.address.emit(out);
    }
}
