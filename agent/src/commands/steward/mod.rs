//! `rota steward`: an authority that is online, for those who trust their own network.
//!
//! Each round reads what is wanted (`plan`), from the flags or from a StatefulSet, and asks the nodes
//! who they are (`survey`). `founding` makes whatever is missing of a cluster, and from then on the
//! `context` signs the difference. `profiles` are the clients', `scaling` refuses a size that would cost
//! a quorum, `zones` gives members their domains, and `report` says what is done and waited for.
//!
//! All that a steward knows is in its places and in the cluster, so it can be stopped at any moment, and
//! the cluster runs without it. Two that follow one StatefulSet have one plan, and write with
//! compare-and-swap, so an upgrade can start the new one before it stops the old.

mod context;
mod founding;
mod plan;
mod profiles;
mod report;
mod scaling;
mod survey;
mod zones;

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Genesis, Settings};

use self::context::Context;
use self::plan::Plan;
use self::report::{Report, Wait};
use self::survey::Survey;
use super::stop_signal;
use crate::cli::Steward;
use crate::failure::{Failure, Result};

/// Between two rounds, while something is waited for and while nothing is.
const BUSY_PAUSE: Duration = Duration::from_secs(1);
const IDLE_PAUSE: Duration = Duration::from_secs(2);

pub async fn run(args: Steward) -> Result {
    args.logging.start();
    if args.stateful_set.is_none() {
        Genesis::check_size(
            &Settings::default().with(&args.settings),
            args.nodes.iter().collect::<BTreeSet<_>>().len(),
        )
        .map_err(Failure::bad_input)?;
    }
    if !args.authority.can_keep_secrets() || !args.admin.can_keep_secrets() {
        return Err(Failure::bad_input(
            "--authority and --admin hold secret keys; give a directory or secret:NAME",
        ));
    }
    if let Some(address) = args.retiring.iter().find(|address| args.nodes.contains(address)) {
        return Err(Failure::bad_input(format!(
            "{address} is given to both --node and --retire; choose one"
        )));
    }
    let report = Report::new(args.probe)?;
    tracing::info!("starting");
    tokio::select! {
        () = stop_signal()? => Ok(()),
        () = serve(&args, report) => Ok(()),
    }
}

async fn serve(args: &Steward, mut report: Report) {
    let mut context = None;
    loop {
        let waits = round(args, &mut context, &mut report).await;
        let waits = waits.unwrap_or_else(|wait| vec![wait]);
        let pause = if waits.is_empty() { IDLE_PAUSE } else { BUSY_PAUSE };
        report.wait_for(waits);
        tokio::time::sleep(pause).await;
    }
}

/// Returns what still stands between the cluster and the plan.
async fn round(
    args: &Steward,
    context: &mut Option<Context>,
    report: &mut Report,
) -> std::result::Result<Vec<Wait>, Wait> {
    // First, since an operator needs `rota status` most when the rest fails.
    founding::copy_admin(args)?;
    let plan = Plan::read(args)?;
    report.follow(&plan);
    if plan.nodes.is_empty() {
        return Err(Wait::normal("Stopped", "the StatefulSet has no replicas".into()));
    }
    let survey = Survey::take(&plan, args.http_port).await;
    let context = match context {
        Some(context) => context,
        None => context.insert(Context::open(args, &plan, &survey, report).await?),
    };
    context.reconcile(args, &plan, &survey, report).await
}
