//! The folder, outside the checkout, that holds all that set-up downloads and builds.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, io};

use anyhow::{Context, Result, bail};

pub struct Cache {
    root: PathBuf,
}

impl Cache {
    /// `cloud-ingest` looks for PostgreSQL by the same rule.
    pub fn locate() -> Result<Self> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let root = match variable("GAPLESS_CACHE") {
            Some(root) => root,
            // PostgreSQL runs as another user then, who cannot enter root's home.
            None if rustix::process::geteuid().is_root() => "/var/cache/gapless".into(),
            None => variable("XDG_CACHE_HOME")
                .or_else(|| Some(variable("HOME")?.join(".cache")))
                .context("HOME is not set: name a folder for downloads in GAPLESS_CACHE")?
                .join("gapless"),
        };
        Ok(Self { root: std::path::absolute(root)? })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Keeps every other set-up waiting until the file is dropped.
    pub fn lock(&self) -> Result<File> {
        let path = self.path("setup.lock");
        let file = fs::create_dir_all(&self.root).and_then(|()| File::create(&path)).with_context(|| {
            format!("cannot write {}; GAPLESS_CACHE names another folder", path.display())
        })?;
        self.check_open_to_others()?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                eprintln!("Waiting for another set-up in {}", self.root.display());
                file.lock()?;
            }
            Err(TryLockError::Error(error)) => return Err(error).context("cannot lock the cache"),
        }
        Ok(file)
    }

    fn check_open_to_others(&self) -> Result<()> {
        let is_closed = |folder: &&Path| fs::metadata(folder).is_ok_and(|folder| folder.mode() & 0o001 == 0);
        match self.root.ancestors().find(is_closed) {
            Some(closed) if rustix::process::geteuid().is_root() => bail!(
                "PostgreSQL will run as an unprivileged user, who cannot enter {}: name another folder in \
                 GAPLESS_CACHE",
                closed.display()
            ),
            _ => Ok(()),
        }
    }

    /// Whether the folder `name` was finished, by this very recipe.
    pub fn has(&self, name: &str, recipe: &str) -> bool {
        fs::read_to_string(self.stamp(name)).is_ok_and(|stamp| stamp == recipe)
    }

    /// Has `make` fill the folder `name`, unless it is there. What an interrupted set-up left is removed.
    pub fn provide(
        &self,
        name: &str,
        recipe: &str,
        make: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let folder = self.path(name);
        if !self.has(name, recipe) {
            remove_folder(&folder)?;
            make(&folder)?;
            fs::write(self.stamp(name), recipe)?;
        }
        Ok(folder)
    }

    fn stamp(&self, name: &str) -> PathBuf {
        self.path(name).join(".recipe")
    }
}

pub fn remove_folder(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot remove {}", folder.display()))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_made_again_only_after_a_failure_or_for_a_new_recipe() {
        let root = tempfile::tempdir().unwrap();
        let cache = Cache { root: root.path().into() };
        let make = |file: &'static str| {
            move |folder: &Path| {
                fs::create_dir(folder)?;
                Ok(fs::write(folder.join(file), "")?)
            }
        };
        let holds = |file| cache.path("tool").join(file).exists();

        cache
            .provide("tool", "1", |folder| make("half")(folder).and(Err(anyhow::anyhow!("cut"))))
            .unwrap_err();
        cache.provide("tool", "1", make("first")).unwrap();
        cache.provide("tool", "1", make("second")).unwrap();
        assert_eq!([holds("half"), holds("first"), holds("second")], [false, true, false]);

        cache.provide("tool", "2", make("third")).unwrap();
        assert_eq!([holds("first"), holds("third")], [false, true]);
    }
}
