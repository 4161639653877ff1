//! `browse`: the variables of a server, as a tag list.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use gapless_drivers::driver::Connections;
use gapless_drivers::flags::{Browse, Flags};
use gapless_drivers::{Config, endpoint_at};
use gapless_model::output::count;

use crate::commissioning::browse::browse;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The server, as in a configuration
    url: String,
    /// Print a line of JSON for each tag, in place of CSV
    #[arg(long)]
    json: bool,
    /// List only what is below this node, tag or register
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    #[command(flatten)]
    keys: Flags<Browse>,
    /// Where the gateway's certificate is, or is to be made
    #[arg(long, value_name = "DIR", default_value_os_t = Config::default().gateway.data_dir)]
    data_dir: PathBuf,
}

pub(crate) async fn run(options: Options) -> anyhow::Result<ExitCode> {
    let endpoint = endpoint_at(options.keys.pairs().chain([("url", &*options.url)]))?;
    let found = browse(&Connections::new(&options.data_dir), &endpoint, options.from.as_deref()).await?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    if options.json {
        found.write_json(&mut out)?;
    } else {
        found.write_csv(&mut out)?;
    }
    out.flush()?;
    found.notes.iter().for_each(|note| eprintln!("note: {}", note.replace(char::is_control, " ")));
    eprintln!("{}", count(found.tags.len(), "tag"));
    Ok(ExitCode::SUCCESS)
}
