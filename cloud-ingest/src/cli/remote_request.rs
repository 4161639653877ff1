//! `fleet logs`, `read`, `probe` and `browse`, which run on a gateway.

use std::time::Duration;

use anyhow::Result;
use gapless_drivers::flags::{Browse, Flags, Probe};
use gapless_model::bundle::FleetBundle;
use gapless_model::listing::Listing;
use gapless_model::output::count;
use gapless_proto::wire::question::Kind;
use humantime::format_duration;
use serde::Deserialize;
use serde_json::Value;
use toml_edit::{Array, ArrayOfTables, DocumentMut, Table};

use super::shared::{Json, actor, print_lines, print_table};
use crate::fleet::gateways;
use crate::fleet::remote_request::{self, about_device, outcome, wait};
use crate::store::gateways::Gateway;
use crate::store::remote_requests::Request;
use crate::store::{self, Store};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print the end of a gateway's log
    Logs(Ask),
    /// Have a gateway read all its tags once
    Read {
        #[command(flatten)]
        ask: Ask,
        #[command(flatten)]
        json: Json,
    },
    /// Have a gateway show the bytes at an address and beside it, as every type and in every order
    Probe {
        #[command(flatten)]
        device: Device,
        /// Such as holding:100 or DB10.DBD4
        address: String,
        /// How long the gateway waits for each reply, up to 10s
        #[arg(long, value_name = "SPAN", default_value = "1s")]
        timeout: String,
        #[command(flatten)]
        keys: Flags<Probe>,
    },
    /// Have a gateway ask a device for its tags, and print them as a tag list
    Browse {
        #[command(flatten)]
        device: Device,
        #[command(flatten)]
        json: Json,
        /// List only what is below this node, tag or register
        #[arg(long, value_name = "ADDRESS")]
        from: Option<String>,
        #[command(flatten)]
        keys: Flags<Browse>,
    },
}

#[derive(clap::Args)]
pub(crate) struct Ask {
    name: String,
    /// How long to wait for the answer [default: until the gateway's next frame is due, and 30s more]
    #[arg(long, env = "GAPLESS_TIMEOUT", value_name = "SPAN", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

#[derive(clap::Args)]
pub(crate) struct Device {
    gateway: String,
    /// The device, as in a fleet configuration
    url: String,
}

#[derive(Deserialize)]
struct Probed {
    text: String,
    doubt: Option<String>,
}

impl Command {
    pub(crate) async fn run(self, store: &Store, tenant: Option<&str>) -> Result<()> {
        match self {
            Self::Logs(ask) => print_lines(&ask.about_itself(store, tenant, Kind::Logs).await?),
            Self::Read { ask, json } => {
                print_readings(&ask.about_itself(store, tenant, Kind::Read).await?, json.json)
            }
            Self::Probe { device, address, timeout, keys } => {
                let draft = device.draft(keys.pairs().chain([("timeout", &*timeout)]));
                let found: Probed =
                    outcome(&device.ask(store, tenant, Kind::Probe, &draft, &address).await?)?;
                found.doubt.iter().for_each(|doubt| warn("warning", doubt));
                print_lines(&found.text)
            }
            Self::Browse { device, json, from, keys } => {
                let (draft, from) = (device.draft(keys.pairs()), from.unwrap_or_default());
                print_listing(
                    &outcome(&device.ask(store, tenant, Kind::Browse, &draft, &from).await?)?,
                    json.json,
                )
            }
        }
    }
}

async fn find(store: &Store, tenant: Option<&str>, name: &str) -> Result<Gateway> {
    let gateway = gateways::find(&store::gateways::all(store, tenant).await?, name)?;
    if gateway.next_frame_within() > Duration::from_secs(10) {
        eprintln!("{name} sends every {}; waiting for that", format_duration(gateway.next_frame_within()));
    }
    Ok(gateway)
}

impl Ask {
    async fn about_itself(&self, store: &Store, tenant: Option<&str>, kind: Kind) -> Result<String> {
        let (gateway, request) =
            (find(store, tenant, &self.name).await?, Request { kind, address: String::new(), device: None });
        let pending = remote_request::send(store, &gateway, &request, self.timeout).await?;
        wait(|| pending.look(store)).await
    }
}

impl Device {
    /// A fleet config of this device alone. A key that is repeated holds a list.
    fn draft<'a>(&'a self, keys: impl Iterator<Item = (&'a str, &'a str)>) -> FleetBundle {
        let (pairs, mut table) = (Vec::from_iter(keys.chain([("url", &*self.url)])), Table::new());
        for same in pairs.chunk_by(|a, b| a.0 == b.0) {
            table[same[0].0] = match same {
                [(_, value)] => toml_edit::value(*value),
                _ => toml_edit::value(Array::from_iter(same.iter().map(|(_, value)| *value))),
            };
        }
        let mut document = DocumentMut::new();
        document.insert("device", ArrayOfTables::from_iter([table]).into());
        FleetBundle { name: "the command".into(), text: document.to_string(), ..FleetBundle::default() }
    }

    async fn ask(
        &self,
        store: &Store,
        tenant: Option<&str>,
        kind: Kind,
        draft: &FleetBundle,
        address: &str,
    ) -> Result<String> {
        let gateway = find(store, tenant, &self.gateway).await?;
        let request = about_device(&gateway, kind, draft, address)?;
        let pending = remote_request::send_audited(store, &actor(), &gateway, request).await?;
        wait(|| pending.look(store)).await
    }
}

fn warn(level: &str, text: &str) {
    eprintln!("{level}: {}", text.replace(char::is_control, " "));
}

fn print_listing(found: &Listing, json: bool) -> Result<()> {
    let mut text = Vec::new();
    if json {
        found.write_json(&mut text)?;
    } else {
        found.write_csv(&mut text)?;
    }
    print_lines(&String::from_utf8(text)?)?;
    found.notes.iter().for_each(|note| warn("note", note));
    eprintln!("{}", count(found.tags.len(), "tag"));
    Ok(())
}

fn print_readings(answer: &str, json: bool) -> Result<()> {
    let (whole, cut) = answer.rsplit_once('\n').unwrap_or(("", answer));
    if !cut.is_empty() {
        warn("warning: the answer is cut short", &gapless_model::limits::clip(cut, 80));
    }
    if json {
        return print_lines(whole);
    }
    let text = |value: &Value| match value {
        Value::Null => String::new(),
        value => value.as_str().map_or_else(|| value.to_string(), Into::into),
    };
    let fields = ["device", "tag", "value", "unit", "quality", "reason", "hint"];
    let rows = whole.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let rows = rows.map(|row| fields.map(|key| text(&row[key])));
    print_table(["DEVICE", "TAG", "VALUE", "UNIT", "QUALITY", "NOTE", "HINT"], rows)
}
