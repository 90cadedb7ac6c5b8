//! The hardware and software that a run was made on.

use std::fmt;
use std::fs;

use serde::Serialize;

#[derive(Debug, Serialize)]
pub struct Machine {
    pub cpu: String,
    pub cpus: usize,
    pub virtual_machine: bool,
    pub memory_gib: u64,
    pub kernel: String,
    pub architecture: &'static str,
    /// Whether the benchmark itself was built without optimisation.
    pub debug_build: bool,
}

impl Machine {
    pub fn this() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let (cpuinfo, meminfo) = (read("/proc/cpuinfo"), read("/proc/meminfo"));
        let mut cpu = field(&cpuinfo, "model name").unwrap_or("unknown CPU").to_owned();
        // A hypervisor often hides the model's name, but not its number.
        if let Some((family, model)) = field(&cpuinfo, "cpu family").zip(field(&cpuinfo, "model")) {
            cpu += &format!(" (family {family}, model {model})");
        }
        let kib = field(&meminfo, "MemTotal").and_then(|text| text.split(' ').next()?.parse().ok());
        Self {
            cpu,
            cpus: cpuinfo.lines().filter(|line| line.starts_with("processor")).count(),
            virtual_machine: field(&cpuinfo, "flags").is_some_and(|f| f.contains("hypervisor")),
            memory_gib: kib.unwrap_or(0u64).div_ceil(1 << 20),
            kernel: read("/proc/sys/kernel/osrelease").trim().to_owned(),
            architecture: std::env::consts::ARCH,
            debug_build: cfg!(debug_assertions),
        }
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}

impl fmt::Display for Machine {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cpu, cpus, memory_gib, kernel, architecture, .. } = self;
        let kind = if self.virtual_machine { "virtual CPUs" } else { "CPUs" };
        let build = if self.debug_build { ", DEBUG BUILD" } else { "" };
        write!(out, "{cpu}, {cpus} {kind}, {memory_gib} GiB, Linux {kernel} {architecture}{build}")
    }
}
