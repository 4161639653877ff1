//! `serve`: starts the transports, intake, the background jobs and the HTTP port.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use gapless_config::own_certificate::OwnCertificate;
use gapless_config::tls::Trust;
use gapless_config::{Secret, Transport, UplinkUrl};
use gapless_model::limits::MAX_URLS;
use gapless_proto::topic::{Topics, is_prefix};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::auth::certificates::{Authority, Certified};
use crate::auth::server_keys;
use crate::auth::{openid, restore, tenants};
use crate::database::Database;
use crate::database_flags::{DatabaseFlags, Opened};
use crate::error::{certificates_of_flag, mistake, secret_of_flag};
use crate::feed::publish::publishers;
use crate::feed::sink::Target;
use crate::host::host_name;
use crate::intake::{Intake, Setup};
use crate::metrics::Counts;
use crate::notify::mail;
use crate::notify::sender::Sender;
use crate::store::errors::is_refusal;
use crate::store::retention::{self, Keep, Kind};
use crate::store::{Store, describe, explain, health, identities, migrate, storage};
use crate::transport::broker::{self, Broker};
use crate::transport::listener::{Listener, bind};
use crate::transport::router::Router;
use crate::transport::{grpc, mqtt_server, websocket};
use crate::{api, clock, upkeep};

const DEFAULT_HTTP: &str = "127.0.0.1:8080";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Listen for gateways over MQTT [default without --broker and --grpc: 0.0.0.0:8883, or 1883 with --no-tls]
    #[arg(long, env = "GAPLESS_MQTT", value_name = "ADDR", conflicts_with = "broker")]
    mqtt: Option<SocketAddr>,
    /// Receive frames through your own broker: mqtts://USER:PASSWORD@HOST:PORT/TOPIC_PREFIX. For a cluster, name each node
    #[arg(long, env = "GAPLESS_BROKER", value_name = "URL", value_delimiter = ',', hide_env_values = true)]
    broker: Vec<String>,
    /// The certificate authority (PEM) to check the broker with [default: the system's]
    #[arg(long, env = "GAPLESS_BROKER_CA", value_name = "FILE", requires = "broker")]
    broker_ca: Option<PathBuf>,
    /// The certificate chain (PEM) to show to a broker that asks for one
    #[arg(long, env = "GAPLESS_BROKER_CERT", value_name = "FILE", requires_all = ["broker", "broker_key"])]
    broker_cert: Option<PathBuf>,
    /// The private key (PEM) for --broker-cert
    #[arg(long, env = "GAPLESS_BROKER_KEY", value_name = "FILE", requires = "broker_cert")]
    broker_key: Option<PathBuf>,
    /// A file with the broker's password, to keep it out of the URL
    #[arg(long, env = "GAPLESS_BROKER_PASSWORD_FILE", value_name = "FILE", requires = "broker")]
    broker_password_file: Option<PathBuf>,
    /// The first levels of every topic [default: the path of --broker, or gapless]
    #[arg(long, env = "GAPLESS_TOPIC_PREFIX", value_name = "PREFIX")]
    topic_prefix: Option<String>,
    /// Listen for gateways over gRPC
    #[arg(long, env = "GAPLESS_GRPC", value_name = "ADDR")]
    grpc: Option<SocketAddr>,
    /// Serve /healthz, /readyz, /metrics, the console, the API and the gateways' WebSocket [default: 127.0.0.1:8080]
    #[arg(long, env = "GAPLESS_HTTP", value_name = "ADDR")]
    http: Option<SocketAddr>,
    /// Serve that port with TLS, with this certificate chain (PEM)
    #[arg(long, env = "GAPLESS_HTTP_CERT", value_name = "FILE", requires = "http_key")]
    http_cert: Option<PathBuf>,
    /// The private key (PEM) for --http-cert
    #[arg(long, env = "GAPLESS_HTTP_KEY", value_name = "FILE", requires = "http_cert")]
    http_key: Option<PathBuf>,
    /// Let the roles of `role create` read the private database from other hosts, over TLS [default: closed]
    #[arg(long, env = "GAPLESS_SQL", value_name = "ADDR")]
    sql: Option<SocketAddr>,
    /// Serve MQTT and gRPC without TLS. Frames are still encrypted
    #[arg(long, env = "GAPLESS_NO_TLS", value_parser = clap::builder::FalseyValueParser::new())]
    no_tls: bool,
    /// Your own certificate chain (PEM), in place of one from the ingester's authority
    #[arg(long, env = "GAPLESS_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    #[arg(conflicts_with = "no_tls")]
    tls_cert: Option<PathBuf>,
    /// The private key (PEM) for --tls-cert
    #[arg(long, env = "GAPLESS_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The URL at which gateways reach this ingester. New tokens carry it [default: from the address it listens on]
    #[arg(long, env = "GAPLESS_PUBLIC_URL", value_name = "URL")]
    public_url: Option<UplinkUrl>,
    /// How long readings are kept, such as 90d, for tenants with no `retention set`. Shortening it takes effect after 3 days
    #[arg(long, env = "GAPLESS_KEEP_READINGS", value_name = "SPAN", default_value = "forever")]
    keep_readings: Keep,
    /// How long minute statistics are kept, such as 5y. It works as --keep-readings does
    #[arg(long, env = "GAPLESS_KEEP_MINUTES", value_name = "SPAN", default_value = "forever")]
    keep_minutes: Keep,
    /// Compress data that is older than this, if the edition of TimescaleDB can. `never` turns it off
    #[arg(long, env = "GAPLESS_COMPRESS_AFTER", value_name = "SPAN", default_value = "7d", value_parser = span_or_never)]
    compress_after: Duration,
    /// How large the database may become, such as "500 GB". An alarm comes two weeks before [default: a private one's disk]
    #[arg(long, env = "GAPLESS_DISK_SIZE", value_name = "SIZE", value_parser = crate::history::storage::parse_size)]
    disk_size: Option<i64>,
    /// Raise an alarm when a gateway has been silent for this long, and for at least three of its heartbeats
    #[arg(long, env = "GAPLESS_SILENT_AFTER", value_name = "SPAN", default_value = "30s", value_parser = humantime::parse_duration)]
    silent_after: Duration,
    /// Publish readings as JSON on MQTT too, beside alarms and the NaN windows
    #[arg(long, env = "GAPLESS_PUBLISH_READINGS", value_parser = clap::builder::FalseyValueParser::new())]
    publish_readings: bool,
    /// Publish these tenants' alarms and NaN windows on --broker, as plain JSON; * for all [default: none, or all with --publish-readings]
    #[arg(long, env = "GAPLESS_PUBLISH_TENANTS", value_name = "NAME", value_delimiter = ',', requires = "broker", value_parser = tenant_or_star)]
    publish_tenants: Vec<String>,
    /// The most open connections over MQTT, gRPC and WebSockets together
    #[arg(long, env = "GAPLESS_MAX_CONNECTIONS", value_name = "N", default_value_t = 10_000)]
    max_connections: u64,
    /// The most layouts (sets of tags) that are stored for one gateway
    #[arg(long, env = "GAPLESS_MAX_LAYOUTS", value_name = "N", default_value_t = 50_000)]
    max_layouts: u32,
    #[command(flatten, next_help_heading = "Single sign-on")]
    openid: openid::Options,
    #[command(flatten, next_help_heading = "Mail")]
    mail: mail::Options,
}

fn span_or_never(text: &str) -> Result<Duration, humantime::DurationError> {
    if text == "never" { Ok(Duration::MAX) } else { humantime::parse_duration(text) }
}

fn tenant_or_star(text: &str) -> Result<String> {
    if text == "*" { Ok(text.into()) } else { tenants::parse_tenant(text) }
}

impl Options {
    /// The tenants whose JSON topics go to the outside broker, which can read them. `None` means all.
    fn published_tenants(&self) -> Option<Vec<String>> {
        let named = &self.publish_tenants;
        let is_all = named.iter().any(|name| name == "*") || (named.is_empty() && self.publish_readings);
        (!is_all).then(|| named.clone())
    }

    fn broker(&self) -> Result<Option<Broker>> {
        let mut nodes = self.broker.iter().map(|url| url.parse()).collect::<Result<Vec<UplinkUrl>, _>>()?;
        let Some(first) = nodes.first() else { return Ok(None) };
        let are_mqtt = nodes.iter().all(|node| node.transport == Transport::Mqtt);
        ensure!(are_mqtt, mistake("--broker is not an MQTT URL", "begin it with mqtts:// or mqtt://"));
        let agree = nodes.iter().all(|node| node.topic_prefix == first.topic_prefix);
        ensure!(
            agree,
            mistake("the nodes of --broker differ in their topic prefix", "give all the same path")
        );
        let prefix = self.topic_prefix.clone().or(first.topic_prefix.clone());
        let password = secret_of_flag("--broker-password-file", self.broker_password_file.as_deref())?;
        let password = password.map(|text| Secret::new(&text));
        for node in &mut nodes {
            (node.topic_prefix, node.password) = (prefix.clone(), password.clone().or(node.password.take()));
        }
        let authorities = certificates_of_flag("--broker-ca", self.broker_ca.as_deref())?;
        let files = self.broker_cert.as_ref().zip(self.broker_key.as_ref());
        let client = files.map(|(chain, key)| OwnCertificate::load_files(chain, key)).transpose()?;
        let trust = Trust { authorities, client, check_dates: true, ..Trust::default() };
        Ok(Some(Broker { topics: Topics::new(prefix.as_deref()), nodes, trust }))
    }

    /// The URLs that new tokens carry. A login in them is left out, since it is the ingester's own.
    fn public_urls(&self, Endpoints { mqtt, grpc, broker, .. }: &Endpoints) -> Vec<UplinkUrl> {
        let own = |transport, socket: &Option<TcpListener>| {
            let address = socket.as_ref()?.local_addr().ok()?;
            let host = if address.ip().is_unspecified() { host_name() } else { address.ip().to_string() };
            let topic_prefix = self.topic_prefix.clone().filter(|_| transport == Transport::Mqtt);
            let (tls, port) = (!self.no_tls, address.port());
            Some(UplinkUrl { transport, tls, host, port, username: None, password: None, topic_prefix })
        };
        let listening = own(Transport::Mqtt, mqtt).or(own(Transport::Grpc, grpc));
        let urls = match (&self.public_url, broker) {
            (None, Some(broker)) => broker.nodes.clone(),
            (url, _) => Vec::from_iter(url.clone().or(listening)),
        };
        let without_login = |url| UplinkUrl { username: None, password: None, ..url };
        urls.into_iter().take(MAX_URLS).map(without_login).collect()
    }
}

pub(crate) async fn run(flags: &DatabaseFlags, options: Options) -> Result<()> {
    let [mut terminate, mut interrupt] = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let is_valid = options.topic_prefix.as_deref().is_none_or(is_prefix);
    ensure!(is_valid, mistake("--topic-prefix cannot begin a topic", "use no +, # or leading $"));
    let broker = options.broker()?;
    let default_mqtt = SocketAddr::from(([0, 0, 0, 0], if options.no_tls { 1883 } else { 8883 }));
    let mqtt = options.mqtt.or((broker.is_none() && options.grpc.is_none()).then_some(default_mqtt));
    let mqtt = mqtt.map(|address| bind(address, "--mqtt")).transpose()?;
    let grpc = options.grpc.map(|address| bind(address, "--grpc")).transpose()?;
    let help = "readers connect to your own server directly";
    ensure!(
        options.sql.is_none() || flags.is_private(),
        mistake("--sql is only for a private database", help)
    );
    let sql = options.sql.map(|address| bind(address, "--sql")).transpose()?;
    let http = match options.http {
        Some(address) => Some(bind(address, "--http")?),
        None => bind(DEFAULT_HTTP.parse()?, "--http").inspect_err(|error| tracing::warn!("{error:#}")).ok(),
    };

    // This must be dropped last, since that stops a private PostgreSQL.
    let opened = flags.open()?;
    let mut tasks = JoinSet::new();
    let result = tokio::select! {
        result = start(&options, flags, &opened, Endpoints { mqtt, grpc, http, sql, broker }, &mut tasks) => result,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Stopping]);
    // No task needs to finish, since gateways send again whatever has not been acknowledged.
    tasks.shutdown().await;
    result
}

struct Endpoints {
    mqtt: Option<TcpListener>,
    grpc: Option<TcpListener>,
    http: Option<TcpListener>,
    sql: Option<TcpListener>,
    broker: Option<Broker>,
}

/// Returns only after a failure that waiting cannot fix.
async fn start(
    options: &Options,
    flags: &DatabaseFlags,
    opened: &Opened,
    mut endpoints: Endpoints,
    tasks: &mut JoinSet<Result<()>>,
) -> Result<()> {
    let (database, counts, ready) =
        (opened.database.clone(), Arc::new(Counts::default()), watch::Sender::new(false));
    let files = options.tls_cert.as_ref().zip(options.tls_key.as_ref());
    let own_certificate = files.map(|(chain, key)| Certified::from_files(chain, key, "--tls")).transpose()?;
    let mailer = options.mail.mailer()?;
    tokio::spawn(tell_systemd(ready.subscribe()));
    let started_intake = Arc::new(std::sync::OnceLock::new());
    if let Some(socket) = endpoints.http.take() {
        let files = options.http_cert.as_ref().zip(options.http_key.as_ref());
        let tls = files
            .map(|(chain, key)| Certified::from_files(chain, key, "--http")?.server_config(&["http/1.1"]));
        let (tls, provider) = (tls.transpose()?, options.openid.provider()?);
        tracing::info!("HTTP on http{}://{}", if tls.is_some() { "s" } else { "" }, socket.local_addr()?);
        let app = api::App::new(
            &database,
            ready.subscribe(),
            counts.clone(),
            tls.is_some(),
            provider,
            flags.key_file.clone(),
        );
        let uplink = websocket::router(started_intake.clone(), options.max_connections);
        tasks.spawn(api::serve(socket, tls.map(Into::into), api::router(app.into()).merge(uplink)));
    }

    let prepare = async |store: &Store| {
        let kind = migrate::migrate(store).await?;
        match &opened.private {
            Some(own) => tracing::info!("database: a private {kind}; open it with {}", own.psql_line()),
            None => tracing::info!("database: {kind} at {database}"),
        }
        clock::compare_with(retention::database_time(store).await?);
        for (kind, keep) in [(Kind::Readings, options.keep_readings), (Kind::Minutes, options.keep_minutes)] {
            retention::apply_flag(store, kind, keep).await?;
        }
        storage::set_disk_size(store, options.disk_size).await?;
        let keys = server_keys::server_keys(store, flags.key_file.as_deref()).await?;
        server_keys::note_served(store, &keys).await?;
        let keys = watch::Sender::new(keys);
        let mut names = vec!["localhost".into(), "127.0.0.1".into(), "::1".into(), host_name()];
        names.extend(options.sql.filter(|own| !own.ip().is_unspecified()).map(|own| own.ip().to_string()));
        let urls = options.public_urls(&endpoints);
        if !urls.is_empty() {
            let cas = endpoints.broker.iter().flat_map(|broker| &broker.trust.authorities);
            let cas: Vec<&[u8]> = cas.map(AsRef::as_ref).collect();
            let texts = Vec::from_iter(urls.iter().map(ToString::to_string));
            identities::save_public_address(store, &texts, &cas).await?;
            names.extend(urls.into_iter().map(|url| url.host));
        }
        let issued = match own_certificate {
            Some(_) => None,
            None => Some(Authority::load_or_create(store).await?.issue(names)?),
        };
        let publishers = match (&endpoints.broker, options.published_tenants()) {
            (Some(_), Some(named)) if named.is_empty() => {
                tracing::info!("no alarms are published on the broker; see --publish-tenants");
                Vec::new()
            }
            _ => publishers(store, endpoints.broker.is_some(), options.publish_readings).await?,
        };
        for tenant in options.published_tenants().iter().flatten() {
            if let Err(error) = tenants::must_exist(store, Some(tenant)).await {
                // This is only a warning, since the tenant's first token may be created later.
                tracing::warn!("--publish-tenants: {error}");
            }
        }
        anyhow::Ok((keys, issued, publishers))
    };
    let (keys, issued, publishers) = loop {
        let store = wait_for(&database, &counts).await?;
        match prepare(&store).await {
            // If the database has gone away again, it is waited for as at first.
            Err(error) if !store.answers().await => counts.database_fails(&explain(&error)),
            prepared => break prepared?,
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    };
    let certified = own_certificate.or(issued).context("there is no certificate")?;

    let max_layouts = options.max_layouts.into();
    let setup =
        Setup { database: database.clone(), keys: keys.subscribe(), max_layouts, counts: counts.clone() };
    let intake = Intake::start(setup, tasks);
    started_intake.get_or_init(|| intake.clone());
    let listen = |socket: TcpListener, name: &str, protocols: &[&str]| {
        let note = if options.no_tls { ", without TLS" } else { "" };
        tracing::info!("{name} on {}{note}", socket.local_addr()?);
        let tls = (!options.no_tls).then(|| certified.server_config(protocols)).transpose()?.map(Into::into);
        anyhow::Ok(Listener { socket, tls, most: options.max_connections, counts: counts.clone() })
    };
    if let Some((socket, private)) = endpoints.sql.zip(opened.private.clone()) {
        tracing::info!("SQL for readers on {}", socket.local_addr()?);
        let tls = certified.server_config(&["postgresql"])?.into();
        tasks.spawn(crate::postgres::readers::serve(socket, tls, private));
    }
    let mut target = None;
    if let Some(socket) = endpoints.mqtt {
        let router = Router::start(Topics::new(options.topic_prefix.as_deref()), database.clone())?;
        tasks.spawn(router.clone().watch());
        tasks.spawn(mqtt_server::serve(listen(socket, "MQTT", &[])?, intake.clone(), router.clone()));
        target = Some(Target::Own(router));
    }
    if let Some(socket) = endpoints.grpc {
        tasks.spawn(grpc::serve(listen(socket, "gRPC", &["h2"])?, intake.clone(), ready.subscribe()));
    }
    if let Some(broker) = endpoints.broker.map(Arc::new) {
        counts.broker_is_down.store(true, Relaxed);
        tasks.spawn(broker::serve(broker.clone(), database.clone(), intake));
        target = Some(Target::Outside(broker, options.published_tenants(), counts.clone()));
    }
    if let Some(target) = target {
        for publisher in publishers {
            tasks.spawn(publisher.run(database.clone(), target.clone()));
        }
    }
    tasks.spawn(restore::watch(database.clone(), opened.private.clone(), counts.clone()));
    if let Some(private) = &opened.private {
        tasks.spawn(crate::postgres::follow_upgrades(private.clone()));
    }
    tasks.spawn(Sender::new(database.clone(), counts.clone(), mailer, options.openid.http_url.clone()).run());
    let compress_after = Some(options.compress_after).filter(|span| *span != Duration::MAX);
    let run_jobs = upkeep::run_jobs(
        database.clone(),
        opened.private.clone(),
        compress_after,
        options.silent_after,
        ready.subscribe(),
        counts.clone(),
    );
    let (private, key_file) = (opened.private.clone(), flags.key_file.clone());
    let watch = upkeep::Watch { database, private, key_file, keys, ready, counts };
    tokio::select! {
        () = run_jobs => bail!("the background jobs ended unexpectedly"),
        () = watch.run() => bail!("the database's health check ended unexpectedly"),
        Some(ended) = tasks.join_next() => ended?.and_then(|()| bail!("a listener ended unexpectedly")),
    }
}

/// Tells systemd that the unit has started when `/readyz` first says so. Without systemd this does nothing.
async fn tell_systemd(mut ready: watch::Receiver<bool>) {
    use sd_notify::NotifyState::{Ready, Status};
    loop {
        let _ = match *ready.borrow_and_update() {
            true => sd_notify::notify(&[Ready, Status("storing readings")]),
            false => sd_notify::notify(&[Status("waiting for the database or the broker")]),
        };
        if ready.changed().await.is_err() {
            return;
        }
    }
}

/// Waits for a database that is not up yet, but fails if it refuses the login or lacks the database.
async fn wait_for(database: &Database, counts: &Counts) -> Result<Store> {
    loop {
        let connect = async {
            match health::shares_sessions(database).await? {
                true => Ok(None),
                false => Store::connect(database).await.map(Some),
            }
        };
        match connect.await {
            Ok(Some(store)) => return Ok(store),
            Ok(None) => {
                let cause = format!("{database} is a pooler in transaction mode, which mixes up locks");
                bail!(mistake(cause, "connect to PostgreSQL itself, or set pool_mode = session"))
            }
            Err(error) if is_refusal(&error) => {
                bail!("{database} refuses the connection: {}", describe(&error))
            }
            Err(error) => counts.database_fails(&format!("{database}: {}", describe(&error))),
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}
