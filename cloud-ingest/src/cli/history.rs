//! `history`, `fleet pause` and `fleet retire`: corrections of what is stored.

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};

use super::scope::time;
use super::shared::{actor, confirm, print_rows};
use crate::auth::tenants::{self, parse_tenant};
use crate::error::mistake;
use crate::fleet::gateways::find;
use crate::history::corrections::{plan, undo};
use crate::store::corrections::{Correction, Kind, erase};
use crate::store::{Store, gateways, listings};

#[derive(Args)]
pub(crate) struct Options {
    /// The gateway's tenant, if several have a gateway of that name
    #[arg(long, global = true, env = "GAPLESS_TENANT", value_name = "NAME", value_parser = parse_tenant)]
    tenant: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Let a tag or a device go on under a new name, joined to its past
    Rename {
        #[command(flatten)]
        series: Series,
        /// The new name of the tag or, without --tag, of the device
        #[arg(long, value_name = "NAME")]
        to: String,
    },
    /// Put a wrong factor right: each value in the span becomes value × FACTOR + OFFSET
    Rescale {
        #[command(flatten)]
        series: Series,
        #[command(flatten)]
        span: Span,
        /// What each value is multiplied by, such as 0.1
        #[arg(long, allow_negative_numbers = true)]
        factor: f64,
        /// What is added after that [default: 0]
        #[arg(long, allow_negative_numbers = true)]
        offset: Option<f64>,
    },
    /// Give the readings of a span the quality `invalid`, which keeps them out of all statistics
    #[command(mut_arg("why", |why| why.required(true)))]
    Invalidate {
        #[command(flatten)]
        series: Series,
        #[command(flatten)]
        span: Span,
    },
    /// Leave a counter's step uncounted, because its meter was replaced
    Swap(Step),
    /// Count a step that `totals` shows as unexplained, because it was real
    Accept(Step),
    /// Delete the readings of a span for good. The ledger shows them as deleted
    Delete {
        #[command(flatten)]
        series: Series,
        #[command(flatten)]
        span: Span,
        /// Do not ask for confirmation
        #[arg(long)]
        yes: bool,
    },
    /// Show the corrections, pauses and retirements
    List {
        /// Only this gateway's
        #[arg(long, value_name = "NAME")]
        gateway: Option<String>,
        /// Only this device's
        #[arg(long, value_name = "NAME")]
        device: Option<String>,
    },
    /// Take a correction back
    Undo { id: i32 },
}

/// The subcommands of `fleet` that are stored as corrections.
#[derive(Subcommand)]
pub(crate) enum Silence {
    /// Mark maintenance, before or afterwards: what is missing in the span is no gap, and raises no alarm
    #[command(mut_arg("why", |why| why.required(true)))]
    Pause {
        #[command(flatten)]
        subject: Subject,
        #[command(flatten)]
        span: Span,
    },
    /// Stop expecting readings of a gateway or a device, and end its alarms. Its data stays
    Retire {
        #[command(flatten)]
        subject: Subject,
        /// From when nothing is expected [default: after its last reading]
        #[arg(long, value_name = "TIME")]
        since: Option<String>,
    },
}

#[derive(Args)]
pub(crate) struct Subject {
    gateway: String,
    /// Only this device
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
struct Series {
    #[arg(long, value_name = "NAME")]
    gateway: String,
    #[arg(long, value_name = "NAME")]
    device: String,
    /// Only this tag [default: the whole device]
    #[arg(long, value_name = "NAME")]
    tag: Option<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
struct Common {
    /// The reason, for the audit
    #[arg(long, value_name = "TEXT")]
    why: Option<String>,
    /// Only show what it would touch
    #[arg(long)]
    dry_run: bool,
}

#[derive(Args)]
pub(crate) struct Span {
    /// The start: 2026-03-03, "2026-03-03 14:00+01" (UTC unless it has a zone), or 2h for 2 hours ago
    #[arg(long, value_name = "TIME")]
    since: String,
    /// The end, which is not included
    #[arg(long, value_name = "TIME")]
    until: String,
}

#[derive(Args)]
struct Step {
    #[command(flatten)]
    series: Series,
    /// When it happened. The nearest odd step within an hour is taken
    #[arg(long, value_name = "TIME")]
    at: String,
}

/// A correction as the command line gives it.
struct Asked {
    gateway: String,
    correction: Correction,
    /// The start and the end, each with its flag.
    times: [(&'static str, Option<String>); 2],
    dry_run: bool,
    yes: bool,
}

impl Subject {
    fn ask(self, kind: Kind, tag: Option<String>) -> Asked {
        let Self { gateway, device, common: Common { why, dry_run } } = self;
        let (since, until, new_name, factor, offset) = Default::default();
        let correction =
            Correction { gateway_id: 0, kind, device, tag, since, until, new_name, factor, offset, why };
        Asked { gateway, correction, times: [("--since", None), ("--until", None)], dry_run, yes: false }
    }
}

impl Series {
    fn ask(self, kind: Kind) -> Asked {
        Subject { gateway: self.gateway, device: Some(self.device), common: self.common }.ask(kind, self.tag)
    }
}

impl Asked {
    fn over(self, span: Span) -> Self {
        Self { times: [("--since", Some(span.since)), ("--until", Some(span.until))], ..self }
    }

    fn from(mut self, flag: &'static str, time: Option<String>) -> Self {
        self.times[0] = (flag, time);
        self
    }

    async fn run(self, store: &Store, tenant: Option<&str>) -> Result<()> {
        let gateway = find(&gateways::all(store, tenant).await?, &self.gateway)?;
        let [(since_flag, since), (until_flag, until)] = self.times;
        let since = time(store, since.as_deref(), since_flag).await?;
        let until = time(store, until.as_deref(), until_flag).await?;
        let planned =
            plan(store, &gateway, Correction { gateway_id: gateway.id, since, until, ..self.correction })
                .await?;
        eprintln!("{}.", planned.summary);
        if self.dry_run {
            eprintln!("This was a dry run, so nothing has changed.");
            return Ok(());
        }
        ensure!(
            !planned.destroys() || self.yes || confirm()?,
            mistake("nothing was deleted", "give --yes to delete it")
        );
        let id = planned.make(store, &actor()).await?;
        if planned.destroys() {
            let show = |done, all| {
                if io::stderr().is_terminal() {
                    eprint!("\r{done} of {all} hours{}", if done == all { "\n" } else { "" });
                }
            };
            erase(store, id, show).await?;
        } else {
            eprintln!("`history undo {id}` takes this back.");
        }
        println!("{id}");
        Ok(())
    }
}

impl Silence {
    pub(crate) async fn run(self, store: &Store, tenant: Option<&str>) -> Result<()> {
        let asked = match self {
            Self::Pause { subject, span } => subject.ask(Kind::Pause, None).over(span),
            Self::Retire { subject, since } => subject.ask(Kind::Retire, None).from("--since", since),
        };
        asked.run(store, tenant).await
    }
}

impl Options {
    pub(crate) async fn run(self, store: &Store) -> Result<()> {
        let tenant = self.tenant.as_deref();
        tenants::must_exist(store, tenant).await?;
        let asked = match self.command {
            Command::List { gateway, device } => {
                let rows = store.list(listings::CORRECTIONS, &[&tenant, &gateway, &device]).await?;
                return print_rows(
                    ["ID", "MADE (UTC)", "BY", "KIND", "OF", "SPAN (UTC)", "DETAIL", "UNDONE"],
                    &rows,
                );
            }
            Command::Undo { id } => {
                let missing = mistake(format!("there is no correction {id}"), "`history list` shows them");
                ensure!(undo(store, tenant, id, &actor()).await?, missing);
                eprintln!("Correction {id} is undone.");
                return Ok(());
            }
            Command::Rename { series, to } => {
                let mut asked = series.ask(Kind::Rename);
                asked.correction.new_name = Some(to);
                asked
            }
            Command::Rescale { series, span, factor, offset } => {
                let mut asked = series.ask(Kind::Rescale).over(span);
                (asked.correction.factor, asked.correction.offset) = (Some(factor), offset);
                asked
            }
            Command::Invalidate { series, span } => series.ask(Kind::Invalidate).over(span),
            Command::Swap(Step { series, at }) => series.ask(Kind::Swap).from("--at", Some(at)),
            Command::Accept(Step { series, at }) => series.ask(Kind::Accept).from("--at", Some(at)),
            Command::Delete { series, span, yes } => Asked { yes, ..series.ask(Kind::Delete).over(span) },
        };
        asked.run(store, tenant).await
    }
}
