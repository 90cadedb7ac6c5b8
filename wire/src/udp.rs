//! UDP.

use zerocopy::network_endian::U16;

use crate::header;

header! {
    pub struct UdpHeader {
        pub source_port: U16,
        pub destination_port: U16,
        pub length: U16,
        pub checksum: [u8; 2],
    }
}
