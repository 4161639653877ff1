//! A user and a password for a server or a broker in the plant.

use std::fmt;
use std::path::Path;

use gapless_model::limits::MAX_NOTE;

use crate::diagnostics::{Diagnostic, diagnostic};
use crate::document::Table;
use crate::files::{self, Disk, Files};
use crate::keys::{FILE, Key, NAME, Other, key};
use crate::quantity;

/// The folder in `data_dir` with the passwords that a fleet configuration may name.
const KEPT: &str = "passwords";

pub const USERNAME: Key<Other<String>> = key("username", NAME, "", "the user to log in as");
pub const PASSWORD_FILE: Key<Other<String>> = key(
    "password_file",
    FILE,
    "",
    "holds the password. In a [fleet configuration](configuration.md#fleet-configuration), the bare name of a file in `data_dir/passwords/`",
);

/// Text that must not reach a log.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Login {
    pub username: String,
    password: SecretFile,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum SecretFile {
    Known(Secret),
    /// The name of a file on the gateway. A password in a fleet configuration would end up in the database.
    Kept(String),
}

impl Login {
    pub(super) fn new(username: String, password: Option<Secret>) -> Self {
        Self { username, password: SecretFile::Known(password.unwrap_or_else(|| Secret::new(""))) }
    }

    pub fn read(table: &Table<'_>, files: &dyn Files) -> Option<Self> {
        table.refuse(
            &["password"],
            "does not belong in the configuration",
            "put it in a file and set password_file",
        );
        let username = USERNAME.get(table);
        let password = table.get(PASSWORD_FILE.name, |node| match node.text()? {
            _ if !table.has("username") => Err(diagnostic("there is no `username`", "add one")),
            name => SecretFile::read(name, "a password", files),
        });
        let login = Self::new(username?, None);
        Some(Self { password: password.unwrap_or(login.password), ..login })
    }

    pub fn password(&self, data_dir: &Path) -> Result<Secret, Diagnostic> {
        self.password.get("a password", data_dir)
    }
}

impl SecretFile {
    /// `what` is the kind of secret, such as "a password".
    pub(crate) fn read(name: &str, what: &str, files: &dyn Files) -> Result<Self, Diagnostic> {
        match name {
            path if !files.travel() => password_in(Path::new(path), files).map(Self::Known),
            name if name.contains('/') || name.starts_with('.') => Err(diagnostic(
                format!("{what} does not travel with a fleet configuration"),
                format!("give the bare name of a file that each gateway has in {KEPT}/ under its data_dir"),
            )),
            name => quantity::name(name).map(Self::Kept),
        }
    }

    pub(crate) fn get(&self, what: &str, data_dir: &Path) -> Result<Secret, Diagnostic> {
        match self {
            Self::Known(secret) => Ok(secret.clone()),
            Self::Kept(name) => {
                password_in(&data_dir.join(KEPT).join(name), &Disk::default()).map_err(|error| {
                    diagnostic(
                        error.cause,
                        format!("{what} does not travel with a fleet configuration, so put it there"),
                    )
                })
            }
        }
    }
}

pub(super) fn password_in(path: &Path, files: &dyn Files) -> Result<Secret, Diagnostic> {
    let bytes = files.read(path).map_err(|error| files::unreadable(&files.locate(path), &error))?;
    let text = files::unicode(&bytes).map_err(|(_, diagnostic)| diagnostic)?;
    match text.trim_end_matches(['\r', '\n']) {
        text if text.len() > 8 * MAX_NOTE => {
            Err(diagnostic(format!("{} is too long for a password", path.display()), "check the path"))
        }
        text => Ok(Secret::new(text)),
    }
}
