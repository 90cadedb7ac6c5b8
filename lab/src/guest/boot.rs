//! Describing a guest, and starting QEMU for it.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use anyhow::{Context, Result};

use super::initramfs::Initramfs;
use super::{Cable, FarEnd, Guest, Kernel, Monitor, Nic, Shell};
use crate::process::run_to_end;
use crate::{Lab, Namespace, Process};

/// Skips what is slow on an emulated CPU, and the checks that take a starved one for a broken one.
/// Fixed addresses let QEMU reuse its translation of a program.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 loglevel=5 panic=-1 mitigations=off norandmaps \
    init_on_alloc=0 cryptomgr.notests audit=0 lsm=capability random.trust_cpu=on \
    rcupdate.rcu_expedited=1 rcupdate.rcu_cpu_stall_suppress=1 no_timer_check tsc=reliable \
    nowatchdog bonding.max_bonds=0 dummy.numdummies=0";

/// What a guest is made of; from [`Guest::builder`].
#[derive(Debug)]
pub struct GuestBuilder {
    kernel: Kernel,
    cpus: u32,
    megabytes: u32,
    cables: Vec<Cable>,
    programs: Vec<PathBuf>,
    tools: Vec<String>,
    files: Vec<(String, Vec<u8>)>,
    systemd: bool,
}

impl GuestBuilder {
    pub(super) fn new(kernel: Kernel) -> Self {
        let (cables, programs, tools, files) = Default::default();
        Self { kernel, cpus: 1, megabytes: 1024, cables, programs, tools, files, systemd: false }
    }

    /// One by default.
    pub fn cpus(self, cpus: u32) -> Self {
        Self { cpus, ..self }
    }

    /// 1,024 by default. The guest's files take about a tenth of that.
    pub fn memory(self, megabytes: u32) -> Self {
        Self { megabytes, ..self }
    }

    /// Adds a NIC, cabled to a new `interface` in `namespace`.
    pub fn nic(mut self, nic: Nic, namespace: &Namespace, interface: &str) -> Self {
        let far = FarEnd::Tap { namespace: namespace.clone(), interface: interface.to_owned() };
        self.cables.push(Cable { nic, far });
        self
    }

    /// Adds two NICs that are cabled to each other. With one of them moved to a namespace of the
    /// guest, the guest's kernel can play a switch that this machine's kernel cannot.
    pub fn nic_pair(mut self, nic: Nic, other: Nic) -> Self {
        self.cables.push(Cable { nic, far: FarEnd::Nic(other) });
        self
    }

    /// Puts a program in `/usr/bin`, stripped, with its libraries.
    pub fn program(mut self, path: impl AsRef<Path>) -> Self {
        self.programs.push(path.as_ref().to_owned());
        self
    }

    /// Adds a program that is installed on this machine, such as `wg` or `tc`. Every guest has
    /// `ip`, `ping`, `ethtool` and busybox's.
    pub fn tool(mut self, name: &str) -> Self {
        self.tools.push(name.to_owned());
        self
    }

    /// Adds or replaces a file. Under `/lib`, `/bin` or `/sbin`, give the path with `/usr`.
    pub fn file(mut self, path: &str, content: impl Into<Vec<u8>>) -> Self {
        self.files.push((path.to_owned(), content.into()));
        self
    }

    /// Makes this machine's systemd the guest's first process, with a journal and no other service.
    pub fn systemd(self) -> Self {
        Self { systemd: true, ..self }
    }

    /// Returns once every NIC is up and has a carrier. A process runs two guests at most, so this
    /// may first wait for another to end. Modules are loaded when the kernel asks for them.
    pub fn boot(self, lab: &Lab) -> Result<Guest> {
        static GUESTS: AtomicU32 = AtomicU32::new(0);
        let slot = Slot::take();
        // QEMU makes its taps where it runs.
        let home = lab.namespace(&format!("guest{}", GUESTS.fetch_add(1, Ordering::Relaxed)))?;
        let [initramfs, shell, monitor] =
            ["initramfs", "shell", "qmp"].map(|kind| home.lab.new_path("guest", kind));
        self.files(&home)?.write(&initramfs).context("cannot write the guest's files")?;

        let mut command = self.qemu(&home, &initramfs, &shell, &monitor)?;
        let mut qemu = home.spawn_command("console", &mut command)?;
        let shell = Arc::new(Shell::new(connect(&mut qemu, &shell)?));
        let monitor = Monitor::new(connect(&mut qemu, &monitor)?);
        qemu.wait_for_log("The guest is ready.", 3 * Guest::PATIENCE)?;
        std::fs::remove_file(initramfs)?;

        let guest = Guest { shell, monitor: monitor?, cables: self.cables, qemu, _slot: slot };
        set_up(&guest, &home, self.systemd)
            .with_context(|| format!("the guest's console says:\n{}", guest.console()))?;
        Ok(guest)
    }

    fn files(&self, home: &Namespace) -> Result<Initramfs> {
        let mut files = Initramfs::base()?;
        files.copy("/usr/lib/modules", &self.kernel.dir()?.join("modules/lib/modules"))?;
        for program in &self.programs {
            let stripped = home.lab.new_path("guest", "program");
            run_to_end(Command::new("strip").arg(program).arg("-o").arg(&stripped))?;
            let name = program.file_name().context("a program has no name")?;
            files.program(Path::new("/usr/bin").join(name), &stripped)?;
            std::fs::remove_file(stripped)?;
        }
        self.tools.iter().try_for_each(|name| files.tool(name))?;
        if self.systemd {
            files.systemd()?;
        }
        for (path, content) in &self.files {
            files.file(path, content.clone());
        }
        Ok(files)
    }

    fn qemu(
        &self,
        home: &Namespace,
        initramfs: &Path,
        shell: &Path,
        monitor: &Path,
    ) -> Result<Command> {
        // With a thread for each CPU, QEMU may abort while the guest maps its devices.
        let mut words = format!(
            "-accel tcg,thread=single -machine q35,sata=off,smbus=off,i8042=off -cpu qemu64,+rdrand -smp {} \
             -m {} -nodefaults -no-user-config -no-reboot -display none -serial stdio \
             -device virtio-serial-pci,max_ports=2 -device virtserialport,chardev=shell,nr=1",
            self.cpus, self.megabytes
        );
        for (index, (hub, cable, nic)) in nics(&self.cables).enumerate() {
            let backend = match cable.far {
                FarEnd::Tap { .. } => nic.tap(index),
                FarEnd::Nic(_) => format!("-netdev hubport,id=cable{index},hubid={hub}"),
            };
            words += &format!(" {backend} {}", nic.device(index));
        }
        let mut command = home.command("qemu-system-x86_64");
        command.args(words.split_whitespace()).args(["-append", KERNEL_ARGUMENTS]);
        command.arg("-kernel").arg(self.kernel.dir()?.join("vmlinux"));
        command.arg("-initrd").arg(initramfs).arg("-chardev");
        command.arg(format!("socket,id=shell,path={},server=on,wait=on", shell.display()));
        command.arg("-qmp").arg(format!("unix:{},server=on,wait=off", monitor.display()));
        Ok(command)
    }
}

/// Each NIC in the order of its slot, with its cable and that cable's number.
fn nics(cables: &[Cable]) -> impl Iterator<Item = (usize, &Cable, &Nic)> {
    let numbered = cables.iter().enumerate();
    numbered.flat_map(|(number, cable)| cable.nics().map(move |nic| (number, cable, nic)))
}

fn connect(qemu: &mut Process, path: &Path) -> Result<UnixStream> {
    let mut stream = None;
    qemu.wait_until("QEMU to listen", Guest::PATIENCE, |_| {
        stream = UnixStream::connect(path).ok();
        stream.is_some()
    })?;
    stream.context("QEMU does not listen")
}

fn set_up(guest: &Guest, home: &Namespace, systemd: bool) -> Result<()> {
    let drivers: Vec<_> = nics(&guest.cables).map(|(.., nic)| nic.model.driver()).collect();
    guest.run(&format!(
        "echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
         ip link set dev lo up
         for driver in {}; do [ -d /sys/module/$driver ] || modprobe $driver; done",
        drivers.join(" ")
    ))?;
    for (index, (_, cable, nic)) in nics(&guest.cables).enumerate() {
        if let FarEnd::Tap { namespace, interface } = &cable.far {
            let (target, mtu) = (namespace.name(), nic.mtu);
            home.ip(&format!("link set dev cable{index} netns {target} name {interface}"))?;
            namespace.ip(&format!("link set dev {interface} mtu {mtu} up"))?;
        }
        guest.run(&nic.setup(index))?;
    }
    nics(&guest.cables).try_for_each(|(.., nic)| guest.wait_until_up(&nic.name))?;
    if systemd {
        guest.run("until systemctl is-active --quiet multi-user.target; do sleep 0.5; done")?;
    }
    Ok(())
}

/// Leave to run a guest. Each keeps a core busy, and more would starve one another.
#[derive(Debug)]
pub(super) struct Slot;

static FREE_SLOTS: Mutex<u32> = Mutex::new(2);
static SLOT_FREED: Condvar = Condvar::new();

impl Slot {
    fn take() -> Self {
        let free = FREE_SLOTS.lock().unwrap_or_else(PoisonError::into_inner);
        *SLOT_FREED.wait_while(free, |free| *free == 0).unwrap_or_else(PoisonError::into_inner) -=
            1;
        Self
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        *FREE_SLOTS.lock().unwrap_or_else(PoisonError::into_inner) += 1;
        SLOT_FREED.notify_one();
    }
}
