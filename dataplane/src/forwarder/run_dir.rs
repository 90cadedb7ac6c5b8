//! The node's run directory: who may enter it, the lock on it, and the forwarder's socket.

use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown, lchown};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{User, geteuid};
use xtr_model::channel;
use xtr_model::config::Config;

/// The account that `user` names, if it is set.
pub fn find_user(config: &Config) -> Result<Option<User>> {
    let Some(name) = &config.user else { return Ok(None) };
    let user = User::from_name(name).with_context(|| format!("cannot look up user {name:?}"))?;
    let missing =
        || format!("there is no user {name:?}; correct `user`, or run `useradd --system`");
    user.with_context(missing).map(Some)
}

/// Locked against a second forwarder. Its socket is removed on drop.
pub struct RunDir {
    path: PathBuf,
    user: Option<User>,
    is_new: bool,
    _lock: File,
}

impl RunDir {
    pub fn claim(config: &Config) -> Result<Self> {
        let (path, user) = (&config.run_dir, find_user(config)?);
        let (shown, is_new) = (path.display(), !path.exists());
        let lock = (path.parent().map_or(Ok(()), fs::create_dir_all))
            .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(path))
            .and_then(|()| File::open(path))
            .with_context(|| format!("cannot use run-dir {shown}"))?;
        ensure!(
            lock.try_lock().is_ok(),
            "another forwarder is using run-dir {shown}; stop it, or give this node its own"
        );
        if let Some(user) = user.as_ref().filter(|user| user.uid != geteuid()) {
            let found = lock.metadata()?;
            ensure!(
                found.uid() == geteuid().as_raw() && found.mode() & 0o002 == 0,
                "with `user`, run-dir {shown} must be root's and not shared; name a new folder"
            );
            // The agent may add its socket, and cannot replace what the forwarder trusts.
            fchown(&lock, None, Some(user.gid.as_raw()))
                .and_then(|()| lock.set_permissions(Permissions::from_mode(0o1770)))
                .with_context(|| format!("cannot open run-dir {shown} to user {}", user.name))?;
        }
        Ok(Self { path: path.clone(), user, is_new, _lock: lock })
    }

    /// Call it before any thread is made, since it changes the umask for a moment.
    pub fn listen(&self) -> Result<UnixListener> {
        let path = channel::forwarder_socket(&self.path);
        // We hold the lock, so any socket here is a dead forwarder's.
        let _ = fs::remove_file(&path);
        let usual = umask(Mode::from_bits_truncate(0o177));
        let listener = UnixListener::bind(&path);
        umask(usual);
        let listener = listener.with_context(|| format!("cannot listen on {}", path.display()))?;
        if let Some(user) = &self.user {
            lchown(&path, Some(user.uid.as_raw()), None)
                .with_context(|| format!("cannot give {} to {}", path.display(), user.name))?;
        }
        listener.set_nonblocking(true)?;
        Ok(listener)
    }
}

impl Drop for RunDir {
    fn drop(&mut self) {
        let _ = fs::remove_file(channel::forwarder_socket(&self.path));
        if self.is_new {
            // Fails, rightly, while other files are in it.
            let _ = fs::remove_dir(&self.path);
        }
    }
}
