//! The configuration that is running, kept with its keys in the run directory.
//!
//! The forwarder writes it on accepting a file. A restarted process starts from it, and so never
//! meets a half-edited file. An agent that runs as `user` reloads from a second copy that it may
//! read; what root starts from, that user cannot touch.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf, absolute};

use anyhow::{Context, Result, anyhow, ensure};
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::unistd::Uid;
use toml::{Table, Value};
use xtr_dataplane::find_user;
use xtr_model::config::Config;

const FOR_ROOT: &str = "running";
const FOR_USER: &str = "running-agent";
const FILE: &str = "xtr.toml";

const CHANGED: &str = "the configuration changed while it was being read; try again";

pub fn load(run_dir: &Path) -> Result<Config> {
    let copy = Config::load(&run_dir.join(FOR_ROOT).join(FILE));
    copy.context("the copy of the running configuration is gone; restart `xtr run`")
}

pub fn for_agent(run_dir: &Path, config: &Config) -> PathBuf {
    run_dir.join(if config.user.is_some() { FOR_USER } else { FOR_ROOT }).join(FILE)
}

/// Replaces the copies by what is in `file`, which must be what `config` was read from.
pub fn write(file: &Path, config: &Config) -> Result<()> {
    let user = find_user(config)?.map(|user| (FOR_USER, Some(user.uid)));
    let mut drafts = Vec::new();
    for (name, owner) in [(FOR_ROOT, None)].into_iter().chain(user) {
        let draft = Draft::new(config.run_dir.join(name), owner)?;
        draft.fill(file, config)?;
        drafts.push(draft);
    }
    drafts.iter().try_for_each(Draft::publish)
}

/// Leaves them alone if a forwarder is running, which can only be another node's.
pub fn remove(run_dir: &Path) {
    if let Ok(lock) = File::open(run_dir)
        && lock.try_lock().is_ok()
    {
        for name in [FOR_ROOT, FOR_USER] {
            let _ = fs::remove_dir_all(run_dir.join(name));
        }
    }
}

/// A folder that is filled beside the one that it will replace. What is left is removed on drop.
struct Draft {
    folder: PathBuf,
    replaces: PathBuf,
    owner: Option<Uid>,
}

impl Draft {
    fn new(replaces: PathBuf, owner: Option<Uid>) -> Result<Self> {
        let folder = replaces.with_added_extension("new");
        let _ = fs::remove_dir_all(&folder);
        let mode = Permissions::from_mode(if owner.is_some() { 0o711 } else { 0o700 });
        (DirBuilder::new().mode(0o700).create(&folder))
            .and_then(|()| fs::set_permissions(&folder, mode))
            .with_context(|| format!("cannot make {}", folder.display()))?;
        Ok(Self { folder, replaces, owner })
    }

    fn fill(&self, file: &Path, config: &Config) -> Result<()> {
        let expected = Config {
            run_dir: absolute(&config.run_dir)?,
            state_file: absolute(&config.state_file)?,
            ..config.clone()
        };
        // The parser's own error would quote a line, and any line may hold a key.
        let mut document: Table = Config::read_text(file)?.parse().map_err(|_| anyhow!(CHANGED))?;
        for (key, path) in [("run-dir", &expected.run_dir), ("state-file", &expected.state_file)] {
            let path =
                path.to_str().with_context(|| format!("the path of `{key}` is not UTF-8"))?;
            document.insert(key.to_owned(), path.into());
        }
        let mut document = Value::Table(document);
        self.adopt_key_files(&mut document, file.parent().unwrap_or(Path::new("")), &mut 0)?;
        self.put(FILE, toml::to_string(&document)?.as_bytes())?;
        let copy =
            Config::load(&self.folder.join(FILE)).context("cannot copy the configuration")?;
        ensure!(copy == expected, CHANGED);
        Ok(())
    }

    /// Copies each `key-file` in `value`, whose paths start at `base`, and names the copy instead.
    fn adopt_key_files(&self, value: &mut Value, base: &Path, count: &mut usize) -> Result<()> {
        match value {
            Value::Array(list) => {
                list.iter_mut().try_for_each(|item| self.adopt_key_files(item, base, count))
            }
            Value::Table(table) => table.iter_mut().try_for_each(|(key, value)| match value {
                Value::String(path) if key.ends_with("key-file") => {
                    let bytes = fs::read(base.join(&path)).context(CHANGED)?;
                    *count += 1;
                    *path = format!("key-{count}");
                    self.put(path, &bytes)
                }
                _ => self.adopt_key_files(value, base, count),
            }),
            _ => Ok(()),
        }
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.folder.join(name);
        (OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path))
            .and_then(|mut file| {
                file.write_all(bytes)?;
                self.owner.map_or(Ok(()), |owner| fchown(&file, Some(owner.as_raw()), None))
            })
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn publish(&self) -> Result<()> {
        let (from, to) = (&self.folder, &self.replaces);
        if renameat2(AT_FDCWD, from, AT_FDCWD, to, RenameFlags::RENAME_EXCHANGE).is_ok() {
            return Ok(());
        }
        // There is none yet, or the file system cannot swap.
        let _ = fs::remove_dir_all(to);
        fs::rename(from, to).with_context(|| format!("cannot replace {}", to.display()))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}
