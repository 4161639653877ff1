//! `token`, `key`, `role` and `server-key`. A new secret is printed once, alone, on stdout.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use gapless_model::output::count;
use gapless_proto::seal::KeyPair;

use super::shared::{Tenant, actor, confirm, pair, print_rows};
use crate::auth::certificates::Authority;
use crate::auth::enrol::{Terms, create_token};
use crate::auth::tenants::{must_exist, parse_tenant};
use crate::auth::{access, server_keys};
use crate::database_flags::DatabaseFlags;
use crate::error::{certificates_of_flag, mistake};
use crate::store::access::{revoke_key, tenants};
use crate::store::audit::audit;
use crate::store::identities::revoke_token;
use crate::store::{self, Store, listings, secrets};

#[derive(Subcommand)]
pub(crate) enum Token {
    /// Print a new enrolment token
    Create {
        #[command(flatten)]
        of: Tenant,
        /// Where the gateway connects; repeat it for URLs to try in order [default: the --public-url of the last `serve`, or else its broker or the address it listened on]
        #[arg(long = "url", env = "GAPLESS_URL", value_name = "URL", hide_env_values = true)]
        urls: Vec<String>,
        /// How many gateways may enrol with it
        #[arg(long, env = "GAPLESS_USES", value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(i32).range(1..))]
        uses: i32,
        /// How long the token can be used to enrol. Gateways that have enrolled do not expire
        #[arg(long, env = "GAPLESS_EXPIRES", value_name = "SPAN", default_value = "90d", value_parser = humantime::parse_duration)]
        expires: Duration,
        /// A label for each gateway that enrols with it
        #[arg(long = "label", env = "GAPLESS_LABEL", value_name = "K=V", value_parser = pair)]
        labels: Vec<(String, String)>,
        /// The certificate authority (PEM) that the gateway is to trust: that of your own certificate, or your broker's
        #[arg(long, env = "GAPLESS_CA", value_name = "FILE")]
        ca: Option<PathBuf>,
    },
    /// List the tokens, without their secrets
    List,
    /// Let no more gateways enrol with a token
    Revoke { id: i32 },
}

impl Token {
    pub(crate) async fn run(self, store: &Store, flags: &DatabaseFlags) -> Result<()> {
        match self {
            Self::Create { of, urls, uses, expires, labels, ca } => {
                let labels = labels.into_iter().collect();
                let cas = certificates_of_flag("--ca", ca.as_deref())?;
                let trusted_cas = cas.iter().map(|ca| ca.to_vec()).collect();
                let is_new = !tenants(store).await?.contains(&of.tenant);
                let terms = Terms { tenant: of.tenant, labels, uses, lifetime: expires, urls, trusted_cas };
                let (_, token) = create_token(store, flags.key_file.as_deref(), &actor(), terms).await?;
                if is_new {
                    eprintln!("{} is a new tenant.", token.tenant);
                }
                if token.urls.is_empty() {
                    eprintln!("warning: the token names no ingester; give --url, or set [uplink] url");
                }
                println!("{}", token.to_text());
                Ok(())
            }
            Self::List => {
                let heading = ["ID", "TENANT", "USED", "EXPIRES", "LABELS", "NOTE"];
                print_rows(heading, &store.list(listings::TOKENS, &[]).await?)
            }
            Self::Revoke { id } => revoke(store, "token", id, revoke_token(store, None, id)).await,
        }
    }
}

/// `revocation` gives the tenant of what it has revoked.
async fn revoke<F>(store: &Store, what: &str, id: i32, revocation: F) -> Result<()>
where
    F: Future<Output = store::Result<Option<String>>>,
{
    let work = async {
        let unknown = || format!("there is no {what} {id}; `{what} list` shows them");
        let tenant = revocation.await?.with_context(unknown)?;
        Ok(audit(store, &tenant, &actor(), &format!("{what} revoke"), &format!("{what} {id}")).await?)
    };
    store.durably(work).await
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Print a new API key
    Create {
        #[command(flatten)]
        of: Tenant,
        /// Let the key do what an engineer may: acknowledge alarms, configure and delete gateways, set retention and correct history
        #[arg(long, env = "GAPLESS_ADMIN", value_parser = clap::builder::FalseyValueParser::new())]
        admin: bool,
    },
    /// List the keys, without their secrets
    List,
    /// Revoke a key. It stops working at once
    Revoke { id: i32 },
}

impl Key {
    pub(crate) async fn run(self, store: &Store) -> Result<()> {
        match self {
            Self::Create { of, admin } => {
                of.check_new(store).await?;
                println!("{}", store.durably(access::create_key(store, &actor(), &of.tenant, admin)).await?);
                Ok(())
            }
            Self::List => {
                let heading = ["ID", "TENANT", "RIGHTS", "CREATED", "NOTE"];
                print_rows(heading, &store.list(listings::KEYS, &[]).await?)
            }
            Self::Revoke { id } => revoke(store, "key", id, revoke_key(store, id)).await,
        }
    }
}

#[derive(Subcommand)]
pub(crate) enum Role {
    /// Create the role, or give it a new password, and print the password
    Create {
        #[command(flatten)]
        of: Tenant,
        /// The role's name [default: gapless_TENANT]
        #[arg(long, env = "GAPLESS_NAME")]
        name: Option<String>,
    },
    /// List the roles
    List {
        /// Only this tenant's
        #[arg(long, env = "GAPLESS_TENANT", value_name = "NAME", value_parser = parse_tenant)]
        tenant: Option<String>,
    },
    /// Print the certificate authority (PEM) with which a reader checks `serve --sql`
    Authority,
    /// Drop a role, and end its sessions
    Remove {
        name: String,
        /// Do not ask for confirmation
        #[arg(long)]
        yes: bool,
    },
}

impl Role {
    pub(crate) async fn run(self, store: &Store) -> Result<()> {
        match self {
            Self::Create { of, name } => {
                let tenant = of.check_new(store).await?;
                let role = name.unwrap_or_else(|| format!("gapless_{tenant}"));
                let password = store.durably(access::create_reader(store, &actor(), tenant, &role)).await?;
                eprintln!(
                    "The role {role} can read the tenant {tenant} in the schema gapless. Its password:"
                );
                println!("{password}");
                Ok(())
            }
            Self::List { tenant } => {
                must_exist(store, tenant.as_deref()).await?;
                print_rows(
                    ["ROLE", "TENANT", "SESSIONS", "NOTE"],
                    &store.list(listings::ROLES, &[&tenant]).await?,
                )
            }
            Self::Authority => {
                let certificate = Authority::load_or_create(store).await?.certificate;
                print!("{}", pem::encode(&pem::Pem::new("CERTIFICATE", certificate.to_vec())));
                Ok(())
            }
            Self::Remove { name, yes } => {
                let roles = store.list(listings::ROLES, &[&None::<&str>]).await?;
                let unknown = || format!("`role create` has made no role {name}; `role list` shows them");
                let role = roles.iter().find(|row| row.get::<_, &str>(0) == name).with_context(unknown)?;
                let (tenant, sessions) = (role.get(1), count(role.get::<_, &str>(2).parse()?, "session"));
                println!("This drops the role {name}, which reads the tenant {tenant} and has {sessions}.");
                ensure!(yes || confirm()?, mistake("nothing was removed", "give --yes to remove it"));
                store.durably(access::remove_reader(store, &actor(), tenant, &name)).await
            }
        }
    }
}

#[derive(Subcommand)]
pub(crate) enum ServerKey {
    /// Add a new key. Each gateway changes to it when it next connects
    Rotate,
    /// Delete the older keys, once no gateway uses them. Tokens made before the rotation stop working
    Retire {
        /// Delete them even if gateways still use them. Those gateways then need a new token
        #[arg(long, env = "GAPLESS_FORCE", value_parser = clap::builder::FalseyValueParser::new())]
        force: bool,
    },
}

impl ServerKey {
    pub(crate) async fn run(self, store: &Store, flags: &DatabaseFlags) -> Result<()> {
        // Or else `retire` would delete the only key that the ingesters have.
        ensure!(
            flags.key_file.is_none() || secrets::public_key_of_file(store).await?.is_some(),
            mistake("no ingester uses a --key-file", "restart `serve` with it first")
        );
        let (newest, _) = server_keys::newest(store, flags.key_file.as_deref()).await?;
        let work = async {
            let (action, done) = match self {
                Self::Rotate => {
                    let cause = "the key in --key-file would still be the newest";
                    ensure!(
                        newest != server_keys::IN_FILE,
                        mistake(cause, "only keys in the database can be rotated")
                    );
                    secrets::add_server_key(store, &KeyPair::generate().secret(), false).await?;
                    ("server-key rotate", "added a server key".to_owned())
                }
                Self::Retire { force } => {
                    let deleted = server_keys::retire_server_keys(store, newest, force).await?;
                    ("server-key retire", format!("deleted {}", count(deleted as usize, "server key")))
                }
            };
            audit(store, "", &actor(), action, &done).await?;
            Ok(done)
        };
        println!("{}", store.durably(work).await?);
        Ok(())
    }
}
