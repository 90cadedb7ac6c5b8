//! Keeps the XDP links while the forwarder restarts, since many NICs reset when a program comes or
//! goes. They are held by systemd, or else by `xtr run`.
//!
//! Both are told in the words of `sd_notify`. `xtr run` is reached by a socket that is the
//! forwarder's standard input, on which it first hands back what it has.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use sd_notify::NotifyState;
use socket2::{Domain, Socket, Type};
use tracing::warn;
use xtr_ebpf::{Mode, XdpLink};

/// As `FileDescriptorStoreMax` in the unit. Further links end with the forwarder.
const MAX_LINKS: usize = 512;
/// Silence is counted in slices, so that a pause of the whole machine is not taken for a stall.
const SLICE: Duration = Duration::from_millis(500);

/// The forwarder's way to whoever outlives it.
#[derive(Clone, Default)]
pub struct Manager {
    way: Option<Way>,
    /// What it had from the last forwarder, by name.
    kept: Arc<Mutex<BTreeMap<String, OwnedFd>>>,
}

#[derive(Clone)]
enum Way {
    Systemd,
    Supervisor(Arc<Socket>),
}

fn name_of(device: u32, mode: Mode) -> String {
    format!("xdp-{device}-{mode}")
}

impl Manager {
    /// For a child of `xtr run`. One that an older `xtr run` started finds nobody.
    pub fn supervisor() -> Self {
        let Ok(socket) = io::stdin().as_fd().try_clone_to_owned().map(Socket::from) else {
            return Self::default();
        };
        if !socket.r#type().is_ok_and(|kind| kind == Type::SEQPACKET) {
            return Self::default();
        }
        let mut kept = BTreeMap::new();
        while let Ok((name, Some(link))) = receive(&socket) {
            kept.insert(name, link);
        }
        Self { way: Some(Way::Supervisor(Arc::new(socket))), kept: Arc::new(Mutex::new(kept)) }
    }

    /// Finds nobody unless this process is a service.
    pub fn systemd() -> Self {
        static IS_CLAIMED: AtomicBool = AtomicBool::new(false);
        if std::env::var_os("NOTIFY_SOCKET").is_none() || IS_CLAIMED.swap(true, Ordering::Relaxed) {
            return Self::default();
        }
        let passed = sd_notify::listen_fds_with_names().into_iter().flatten();
        let kept = passed.filter(|(_, name)| name.starts_with("xdp-")).map(|(number, name)| {
            // SAFETY: systemd opened it for this process, and it is claimed only once.
            (name, unsafe { OwnedFd::from_raw_fd(number) })
        });
        Self { way: Some(Way::Systemd), kept: Arc::new(Mutex::new(kept.collect())) }
    }

    pub(crate) fn exists(&self) -> bool {
        self.way.is_some()
    }

    fn kept(&self) -> std::sync::MutexGuard<'_, BTreeMap<String, OwnedFd>> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn has_link(&self, device: u32) -> bool {
        [Mode::Native, Mode::Generic]
            .iter()
            .any(|&mode| self.kept().contains_key(&name_of(device, mode)))
    }

    /// The last forwarder's link on a device. One in the other mode is ended.
    pub(crate) fn take_link(&self, device: u32, mode: Mode) -> Option<XdpLink> {
        let link = self.kept().remove(&name_of(device, mode));
        self.end_links(|other| other == device);
        link.map(XdpLink::from)
    }

    /// Of those that the last forwarder left.
    pub(crate) fn end_links(&self, is_unwanted: impl Fn(u32) -> bool) {
        let device_of = |name: &str| name.split('-').nth(1)?.parse().ok();
        let mut kept = self.kept();
        for (name, link) in kept.extract_if(.., |name, _| device_of(name).is_none_or(&is_unwanted))
        {
            XdpLink::from(link).detach();
            self.remove(&name);
        }
    }

    pub(crate) fn store(&self, device: u32, mode: Mode, link: &XdpLink) {
        let message = format!("FDSTORE=1\nFDPOLL=0\nFDNAME={}", name_of(device, mode));
        if let Err(error) = self.tell(&message, Some(link.as_fd())) {
            warn!(
                "cannot leave an XDP link with the service manager, so a restart may reset a NIC: {error}"
            );
        }
    }

    pub(crate) fn forget(&self, device: u32, mode: Mode) {
        self.remove(&name_of(device, mode));
    }

    fn remove(&self, name: &str) {
        // If this fails, it keeps a link that is attached to nothing.
        let _ = self.tell(&format!("FDSTOREREMOVE=1\nFDNAME={name}"), None);
    }

    /// Asks to be killed unless the next such message comes `within` this time.
    pub(crate) fn promise_life(&self, within: Duration) {
        let _ = self.tell(&format!("WATCHDOG_USEC={}\nWATCHDOG=1", within.as_micros()), None);
    }

    fn tell(&self, message: &str, link: Option<BorrowedFd<'_>>) -> io::Result<()> {
        match &self.way {
            None => Ok(()),
            Some(Way::Systemd) => {
                sd_notify::notify_with_fds(&[NotifyState::Custom(message)], link.as_slice())
            }
            Some(Way::Supervisor(socket)) => send(socket, message, link, MsgFlags::MSG_DONTWAIT),
        }
    }
}

/// The supervisor's side. The links end when it is dropped, unless a forwarder has them too.
#[derive(Default)]
pub struct LinkStore {
    /// Serves the latest forwarder, and returns the links when that has ended.
    thread: Option<JoinHandle<BTreeMap<String, OwnedFd>>>,
}

impl LinkStore {
    /// The supervisor's end, and the forwarder's standard input.
    pub fn socket_pair() -> io::Result<(OwnedFd, OwnedFd)> {
        let (ours, theirs) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        ours.set_read_timeout(Some(SLICE))?;
        Ok((ours.into(), theirs.into()))
    }

    /// Serves a new forwarder; the last must have ended. `kill` is called if it breaks its promise
    /// to keep reporting.
    pub fn serve(&mut self, socket: OwnedFd, kill: impl Fn() + Send + 'static) -> io::Result<()> {
        let (socket, mut links) = (Socket::from(socket), self.take_links());
        let serve = move || {
            for (name, link) in &links {
                let _ = send(&socket, name, Some(link.as_fd()), MsgFlags::empty());
            }
            let _ = send(&socket, "END", None, MsgFlags::empty());
            listen(&socket, &mut links, kill);
            links
        };
        self.thread = Some(thread::Builder::new().name("links".into()).spawn(serve)?);
        Ok(())
    }

    /// Takes the programs off their devices. The last forwarder must have ended.
    pub fn end_links(&mut self) {
        self.take_links().into_values().for_each(|link| XdpLink::from(link).detach());
    }

    fn take_links(&mut self) -> BTreeMap<String, OwnedFd> {
        self.thread.take().and_then(|thread| thread.join().ok()).unwrap_or_default()
    }
}

fn listen(socket: &Socket, links: &mut BTreeMap<String, OwnedFd>, kill: impl Fn()) {
    let mut timeout: Option<Duration> = None;
    loop {
        let (message, link) = match receive(socket) {
            Ok((message, _)) if message.is_empty() => return,
            Ok(received) => received,
            Err(Errno::EAGAIN) => {
                timeout = timeout.map(|left| left.saturating_sub(SLICE));
                if timeout.take_if(|left| left.is_zero()).is_some() {
                    kill();
                }
                continue;
            }
            // The second comes once, ahead of its last messages, if it had not read all of ours.
            Err(Errno::EINTR | Errno::ECONNRESET) => continue,
            Err(_) => return,
        };
        let value = |key| message.lines().find_map(|line| line.strip_prefix(key));
        match (value("FDNAME="), link) {
            (Some(name), Some(link)) if links.len() < MAX_LINKS => {
                links.insert(name.to_owned(), link);
            }
            (Some(name), _) => drop(links.remove(name)),
            (None, _) => {
                timeout = value("WATCHDOG_USEC=")
                    .and_then(|it| it.parse().ok())
                    .map(Duration::from_micros);
            }
        }
    }
}

fn send(
    socket: &Socket,
    text: &str,
    link: Option<BorrowedFd<'_>>,
    flags: MsgFlags,
) -> io::Result<()> {
    let numbers = link.map(|link| [link.as_raw_fd()]);
    let rights = numbers.as_ref().map(|numbers| ControlMessage::ScmRights(numbers));
    let (text, flags) = ([IoSlice::new(text.as_bytes())], flags | MsgFlags::MSG_NOSIGNAL);
    sendmsg::<()>(socket.as_raw_fd(), &text, rights.as_slice(), flags, None)?;
    Ok(())
}

/// The text is empty once the other end has closed.
fn receive(socket: &Socket) -> nix::Result<(String, Option<OwnedFd>)> {
    let (mut text, mut control) = ([0; 128], nix::cmsg_space!(RawFd));
    let mut parts = [IoSliceMut::new(&mut text)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
    let (len, mut link) = (message.bytes, None);
    for control in message.cmsgs().into_iter().flatten() {
        if let ControlMessageOwned::ScmRights(numbers) = control {
            for number in numbers {
                // SAFETY: the kernel has just opened it for this process.
                link = Some(unsafe { OwnedFd::from_raw_fd(number) });
            }
        }
    }
    Ok((String::from_utf8_lossy(&text[..len]).into_owned(), link))
}
