//! Single sign-on: its flags, and the rules that give a group a role.

#[cfg(feature = "openid")]
mod flow;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use gapless_config::tls::Trust;
use url::Url;

use super::is_private;
use super::tenants::parse_tenant;
use crate::error::{certificates_of_flag, mistake};
use crate::store::access::DEFAULT_TENANT;
use crate::store::users::{Rights, Role};

/// Where the provider sends the browser back to, below `--http-url`.
pub(crate) const CALLBACK: &str = "oidc/callback";
const NOT_BUILT: &str = "this cloud-ingest was built without single sign-on";

#[derive(clap::Args)]
#[group(id = "openid")]
pub(crate) struct Options {
    /// Let people sign in through this OpenID Connect provider
    #[arg(long, env = "GAPLESS_OIDC_ISSUER", value_name = "URL")]
    #[arg(requires_all = ["http_url", "oidc_client_id", "oidc_group"])]
    oidc_issuer: Option<String>,
    /// The URL at which people open the console. Notifications link to it, and the provider sends people back to URL/oidc/callback
    #[arg(long, env = "GAPLESS_HTTP_URL", value_name = "URL", help_heading = None)]
    pub http_url: Option<Url>,
    /// The id under which the console is registered with the provider
    #[arg(long, env = "GAPLESS_OIDC_CLIENT_ID", value_name = "ID", requires = "oidc_issuer")]
    oidc_client_id: Option<String>,
    /// A file with that registration's secret, if it has one
    #[arg(long, env = "GAPLESS_OIDC_SECRET_FILE", value_name = "FILE", requires = "oidc_issuer")]
    oidc_secret_file: Option<PathBuf>,
    /// The certificate authority (PEM) to check the provider with [default: the system's]
    #[arg(long, env = "GAPLESS_OIDC_CA", value_name = "FILE", requires = "oidc_issuer")]
    oidc_ca: Option<PathBuf>,
    /// Give a group a role, in one tenant or in * for all. Repeat it; the first that a person is in counts
    #[arg(long, env = "GAPLESS_OIDC_GROUP", value_name = "GROUP=ROLE[@TENANT]", requires = "oidc_issuer")]
    #[arg(value_delimiter = ';', value_parser = group_rule)]
    oidc_group: Vec<(String, Rights)>,
    /// The claim of the ID token that has the groups, such as realm_access.roles
    #[arg(long, env = "GAPLESS_OIDC_GROUPS_CLAIM", value_name = "NAME", default_value = "groups")]
    oidc_groups_claim: String,
}

/// The group may have `=` and `@` in it, as the names of LDAP and of Google do.
fn group_rule(text: &str) -> Result<(String, Rights)> {
    let (group, rights) = text.rsplit_once('=').context("write it as GROUP=ROLE or GROUP=ROLE@TENANT")?;
    let (role, tenant) = rights.split_once('@').unwrap_or((rights, DEFAULT_TENANT));
    let role = Role::from_str(role, true).ok().context("the role is viewer, operator, engineer or admin")?;
    let all_tenants = tenant == "*";
    let tenant = parse_tenant(if all_tenants { DEFAULT_TENANT } else { tenant })?;
    Ok((group.into(), Rights { role, tenant, all_tenants }))
}

#[cfg_attr(not(feature = "openid"), expect(dead_code))]
pub(crate) struct Provider {
    /// It ends with a slash.
    pub console: Url,
    /// As it was typed, since it must match the provider's to the last slash.
    issuer: String,
    client_id: String,
    secret: Option<String>,
    rules: Vec<(String, Rights)>,
    groups_claim: String,
    http: reqwest::Client,
}

impl Options {
    pub(crate) fn provider(&self) -> Result<Option<Provider>> {
        let (Some(issuer), Some(console), Some(client_id)) =
            (&self.oidc_issuer, &self.http_url, &self.oidc_client_id)
        else {
            return Ok(None);
        };
        ensure!(cfg!(feature = "openid"), mistake(NOT_BUILT, "build it with its default features"));
        let issuer_url = Url::parse(issuer).map_err(|error| {
            mistake(format!("--oidc-issuer is no URL: {error}"), "begin it with https://")
        })?;
        for (flag, url) in [("--oidc-issuer", &issuer_url), ("--http-url", console)] {
            ensure!(
                is_private(url),
                mistake(format!("{flag} would carry secrets in clear"), "begin it with https://")
            );
        }
        let secret = crate::error::secret_of_flag("--oidc-secret-file", self.oidc_secret_file.as_deref())?;
        let authorities = certificates_of_flag("--oidc-ca", self.oidc_ca.as_deref())?;
        let trust = Trust { authorities, check_dates: true, ..Trust::default() };
        let http = reqwest::Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .tls_backend_preconfigured(Arc::unwrap_or_clone(trust.client_config(&[])))
            .timeout(Duration::from_secs(10));
        // A provider on this machine may speak plain HTTP, which must not go to a proxy.
        let http = if issuer_url.scheme() == "https" { http } else { http.no_proxy() }.build()?;
        let mut console = console.clone();
        console.set_path(&format!("{}/", console.path().trim_end_matches('/')));
        Ok(Some(Provider {
            console,
            issuer: issuer.clone(),
            client_id: client_id.clone(),
            secret: secret.map(|text| text.trim().into()),
            rules: self.oidc_group.clone(),
            groups_claim: self.oidc_groups_claim.clone(),
            http,
        }))
    }
}

pub(crate) struct Person {
    /// Unique for ever, also among providers.
    pub subject: String,
    pub name: String,
    pub groups: Vec<String>,
    /// `None` if no rule names one of their groups.
    pub rights: Option<Rights>,
}

#[cfg(not(feature = "openid"))]
impl Provider {
    pub(crate) async fn start(&self) -> Result<(Url, String)> {
        anyhow::bail!(NOT_BUILT)
    }

    pub(crate) async fn finish(&self, _secrets: &str, _state: &str, _code: &str) -> Result<Person> {
        anyhow::bail!(NOT_BUILT)
    }
}

#[test]
fn a_group_may_have_the_signs_of_a_rule_in_its_name() {
    let (group, rights) = group_rule("cn=ot@example.com,ou=plant=Engineer@*").unwrap();
    assert_eq!(
        (&*group, rights.role, rights.all_tenants),
        ("cn=ot@example.com,ou=plant", Role::Engineer, true)
    );
}
