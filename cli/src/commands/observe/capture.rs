//! `xtr capture`: writes pcapng. Each packet is flushed, so that a reader on a pipe sees it at once.

use std::fs::OpenOptions;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use xtr_model::channel::{Open, VERSION};
use xtr_model::observation::{CapturedPacket, Observed};

use super::follow;
use crate::args::{Capture, Usage};
use crate::node::RunningNode;
use crate::output::ReaderGone;

/// The direction in a packet's flags.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

struct Pcapng {
    /// Writes to memory, so that a block reaches the file whole.
    blocks: PcapNgWriter<Vec<u8>>,
    interfaces: Vec<String>,
    file: Box<dyn Write>,
}

pub fn run(options: &Capture) -> Result<()> {
    let node = RunningNode::of_file(&options.file.config)?;
    // First, so that an earlier capture is not overwritten for nothing.
    node.status()?;
    let file: Box<dyn Write> = match options.write.to_str() {
        Some("-") if io::stdout().is_terminal() => {
            bail!(Usage("pcapng is not for a terminal; pipe it, or give a file"))
        }
        Some("-") => Box::new(io::stdout().lock()),
        _ => {
            let file = OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(&options.write);
            Box::new(file.with_context(|| format!("cannot write {}", options.write.display()))?)
        }
    };
    let mut output =
        Pcapng { blocks: PcapNgWriter::new(Vec::new())?, interfaces: Vec::new(), file };
    output.flush()?;
    let request = Open::Capture {
        version: VERSION,
        filter: options.selection.filter(options.from, options.to),
    };
    follow(&node.forwarder, &request, &options.limits, |row| match row {
        Observed::Packet(packet) => output.write(packet),
        _ => Ok(()),
    })
}

impl Pcapng {
    fn write(&mut self, packet: CapturedPacket) -> Result<()> {
        let name = packet.interface.unwrap_or_else(|| "xtr".to_owned());
        let known = self.interfaces.iter().position(|known| *known == name);
        if known.is_none() {
            let options = vec![InterfaceDescriptionOption::IfName(name.clone().into())];
            self.blocks.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: DataLink::ETHERNET,
                snaplen: 0,
                options,
            })?;
            self.interfaces.push(name);
        }
        let note = match packet.drop {
            Some(reason) => EnhancedPacketOption::Common(CommonOption::Comment(
                format!("dropped: {reason}").into(),
            )),
            None => {
                EnhancedPacketOption::Flags(if packet.is_outbound { OUTBOUND } else { INBOUND })
            }
        };
        self.blocks.write_pcapng_block(EnhancedPacketBlock {
            interface_id: known.unwrap_or(self.interfaces.len() - 1) as u32,
            timestamp: Duration::from_micros(packet.time_us),
            original_len: packet.frame.len() as u32,
            data: packet.frame.into(),
            options: vec![note],
        })?;
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        let bytes = std::mem::take(self.blocks.get_mut());
        match self.file.write_all(&bytes).and_then(|()| self.file.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderGone.into()),
            written => written.context("cannot write the capture"),
        }
    }
}
