//! A guest's files, as an uncompressed cpio archive of the kind that the kernel unpacks.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::run_to_end;

const FOLDER: u32 = 0o040_755;
const FILE: u32 = 0o100_644;
const PROGRAM: u32 = 0o100_755;
const SYMLINK: u32 = 0o120_777;

/// Each path's mode and content. In this order, a folder comes before what it holds.
#[derive(Default)]
pub(super) struct Initramfs(BTreeMap<PathBuf, (u32, Vec<u8>)>);

impl Initramfs {
    /// A shell, busybox, the network tools and the first process.
    pub fn base() -> Result<Self> {
        let mut this = Self::default();
        for folder in ["bin", "sbin", "lib", "lib64"] {
            this.folder(format!("/usr/{folder}"));
            this.symlink(format!("/{folder}"), &format!("usr/{folder}"));
        }
        for folder in "dev proc sys run tmp var/tmp var/lib root lab/jobs lab/applets".split(' ') {
            this.folder(format!("/{folder}"));
        }
        this.symlink("/var/run", "../run");
        this.file("/etc/passwd", "root:x:0:0::/root:/bin/sh\n");
        this.file("/etc/group", "root:x:0:\n");
        this.insert("/init".as_ref(), PROGRAM, include_bytes!("init.sh").to_vec());
        // Not busybox's shell, which would prefer its own `ip` and `ping`.
        this.program("/usr/bin/sh", &installed("dash")?)?;
        for name in ["busybox", "ip", "ping"] {
            this.tool(name)?;
        }
        this.program("/lab/bin/ethtool", &installed("ethtool")?)?;
        Ok(this)
    }

    /// This machine's systemd with its journal, and the few units that a service depends on.
    pub fn systemd(&mut self) -> Result<()> {
        let home = ["/usr/lib/systemd", "/lib/systemd"].map(Path::new);
        let home = home.into_iter().find(|home| home.join("systemd").exists());
        let home = home.context("systemd is not installed; run scripts/fetch-guests")?;
        for name in ["systemd", "systemd-journald", "systemd-executor"] {
            // Before version 255 there is no executor.
            if home.join(name).exists() {
                self.program(Path::new("/usr/lib/systemd").join(name), &home.join(name))?;
            }
        }
        self.tool("systemctl")?;
        self.tool("journalctl")?;
        let units = Path::new("/usr/lib/systemd/system");
        for unit in ["systemd-journald.service", "systemd-journald.socket"] {
            self.copy(units.join(unit), &home.join("system").join(unit))?;
        }
        for target in ["basic", "network-online", "shutdown"] {
            self.file(units.join(format!("{target}.target")), "[Unit]\nDefaultDependencies=no\n");
        }
        let journal = "[Unit]\nDefaultDependencies=no\n\
                       Wants=systemd-journald.service\nAfter=systemd-journald.service\n";
        self.file(units.join("sysinit.target"), journal);
        self.file(units.join("multi-user.target"), "[Unit]\nRequires=sysinit.target\n");
        self.symlink(units.join("default.target"), "multi-user.target");
        self.file("/etc/os-release", "ID=lab\n");
        self.file("/etc/machine-id", "0123456789abcdef0123456789abcdef\n");
        Ok(())
    }

    pub fn file(&mut self, path: impl AsRef<Path>, content: impl Into<Vec<u8>>) {
        self.insert(path.as_ref(), FILE, content.into());
    }

    /// Copies a file, or a folder with all that it holds.
    pub fn copy(&mut self, path: impl AsRef<Path>, source: &Path) -> Result<()> {
        if !source.is_dir() {
            self.file(path, read(source)?);
            return Ok(());
        }
        for entry in fs::read_dir(source)? {
            let entry = entry?;
            self.copy(path.as_ref().join(entry.file_name()), &entry.path())?;
        }
        Ok(())
    }

    /// Copies one of this machine's programs, by its name, to `/usr/bin`.
    pub fn tool(&mut self, name: &str) -> Result<()> {
        self.program(format!("/usr/bin/{name}"), &installed(name)?)
    }

    /// Copies a program and the libraries that it is linked with.
    pub fn program(&mut self, path: impl AsRef<Path>, source: &Path) -> Result<()> {
        self.insert(path.as_ref(), PROGRAM, read(source)?);
        // ldd fails on a static program, which needs nothing.
        let libraries = run_to_end(Command::new("ldd").arg(source)).unwrap_or_default();
        for library in libraries.split_whitespace().filter(|word| word.starts_with('/')) {
            let path = match library.starts_with("/lib") {
                true => PathBuf::from(format!("/usr{library}")),
                false => PathBuf::from(library),
            };
            if !self.0.contains_key(&path) {
                self.insert(&path, PROGRAM, read(library.as_ref())?);
            }
        }
        Ok(())
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let mut archive = BufWriter::new(File::create(path)?);
        let trailer = (&PathBuf::from("TRAILER!!!"), &(0, Vec::new()));
        for (inode, (path, (mode, content))) in self.0.iter().chain([trailer]).enumerate() {
            let name = path.as_os_str().as_bytes();
            // Inode, mode, owner, group, links, time, size, four device numbers, the name's size
            // and a checksum that is not used.
            let (mode, size) = (*mode as usize, content.len());
            let fields = [inode, mode, 0, 0, 1, 0, size, 0, 0, 0, 0, name.len() + 1, 0];
            let header = format!("070701{}", fields.map(|field| format!("{field:08x}")).concat());
            for part in [&[header.as_bytes(), name, &[0]].concat(), content] {
                archive.write_all(part)?;
                archive.write_all(&[0; 3][..part.len().next_multiple_of(4) - part.len()])?;
            }
        }
        Ok(archive.flush()?)
    }

    fn folder(&mut self, path: impl AsRef<Path>) {
        self.insert(path.as_ref(), FOLDER, Vec::new());
    }

    fn symlink(&mut self, path: impl AsRef<Path>, target: &str) {
        self.insert(path.as_ref(), SYMLINK, target.into());
    }

    fn insert(&mut self, path: &Path, mode: u32, content: Vec<u8>) {
        for folder in path.ancestors().skip(1) {
            self.0.entry(folder.to_owned()).or_insert((FOLDER, Vec::new()));
        }
        self.0.insert(path.to_owned(), (mode, content));
    }
}

fn installed(name: &str) -> Result<PathBuf> {
    let places = ["/usr/bin", "/usr/sbin", "/bin", "/sbin"].map(|dir| Path::new(dir).join(name));
    let found = places.into_iter().find(|path| path.exists());
    found.with_context(|| format!("{name} is not installed; run scripts/fetch-guests"))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}
