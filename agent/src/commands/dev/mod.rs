//! `rota dev`: a cluster of real node processes on loopback, founded by the ordinary steps.
//!
//! `layout` makes its files, `nodes` runs its processes, `gateway` serves other programs, and
//! `watch` reports what happens.

mod gateway;
mod layout;
mod nodes;
mod watch;

use std::time::Duration;

use rota_client::{Client, Profile};
use rota_core::files::GenesisFile;
use rota_core::{Setting, document};

use self::layout::Layout;
use self::nodes::Nodes;
use super::{note, print_line, stop_signal};
use crate::authority::{Authority, Validity};
use crate::cli::Dev;
use crate::failure::Result;
use crate::files::{self, Access};
use crate::stranger;

const TIMEOUT: Duration = Duration::from_secs(120);

pub async fn run(args: Dev) -> Result {
    let stop = stop_signal()?;
    let layout = Layout::open(&args)?;
    let mut nodes = Nodes::start(&layout)?;
    let result = tokio::select! {
        () = stop => Ok(()),
        result = serve(&args, &layout, &mut nodes) => result,
    };
    nodes.stop().await;
    note("stopped; the same command resumes the cluster");
    result
}

async fn serve(args: &Dev, layout: &Layout, nodes: &mut Nodes) -> Result {
    let verb = if layout.is_resumed { "resuming" } else { "founding" };
    note(format!("{verb} a cluster in {}", args.dir.display()));
    nodes.descriptions().for_each(note);
    let changes = if layout.is_resumed { &args.settings[..] } else { &[] };
    let client = tokio::select! {
        client = connect(layout, changes) => client?,
        failure = nodes.first_failure() => return Err(failure),
    };
    let (_gateway, examples) = gateway::start(&Profile::load(layout.profile())?).await?;
    announce(args, layout, &examples)?;
    if let Some(address) = &nodes.first_address {
        print_line(format!(
            "and watch the cluster at http://{address}/, or at any other node's address"
        ))?;
    }
    tokio::select! {
        result = watch::epochs(&client) => result,
        result = watch::exits(nodes) => result,
    }
}

async fn connect(layout: &Layout, changes: &[Setting]) -> Result<Client> {
    let authority = Authority::open(&layout.authority())?;
    if !layout.cluster().exists() {
        let genesis = files::read::<GenesisFile>(&layout.genesis())?.genesis;
        files::write(
            &layout.cluster(),
            &stranger::pin(&genesis, &[], TIMEOUT).await?,
            Access::Public,
        )?;
    }
    let cluster = authority.cluster(&layout.cluster())?;
    if !layout.profile().exists() {
        let profile = authority.admin(&cluster, "dev")?;
        files::write(&layout.profile(), &profile, Access::Secret)?;
    }
    let client = Client::new(Profile::load(layout.profile())?)?;
    let patient = client.with_timeout(TIMEOUT);
    let status = patient.status().await?;
    let wanted = Setting::version_among(changes);
    if let Some(warning) = wanted.and_then(|it| super::cluster::version_warning(it, status.version))
    {
        super::note(warning);
    }
    if let Some(grant) = authority.standing_settings(changes, status.version)? {
        let certificate =
            authority.sign(&cluster, Validity::from_epoch(status.epoch().get()), grant);
        patient.admin().submit(document::render(&certificate).as_bytes()).await?;
    }
    Ok(client)
}

fn announce(args: &Dev, layout: &Layout, examples: &str) -> Result {
    let rota = quoted(&std::env::args().next().unwrap_or_else(|| "rota".into()));
    let profile = layout.profile().display().to_string();
    print_line(format!(
        "ready: {} nodes, and an admin's profile in {profile}. In another terminal, try",
        layout.founders()
    ))?;
    if args.dir != std::path::Path::new(".rota") {
        print_line(format!("  export ROTA_PROFILE={}", quoted(&profile)))?;
    }
    print_line(format!(
        "  {rota} status\n  {rota} kv put greeting hello\n  {rota} kv get greeting\n  {rota} blob put FILE\n{examples}"
    ))
}

/// As one word of a shell command.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
