//! `rota status`.

use rota_client::{CheckUp, Client, Concern, Error, Margin, Member, Status, Tolerance};
use rota_gateway::status_json;

use super::{domains, misspelling, print_line};
use crate::cli::Connection;
use crate::failure::{Failure, Result};

pub async fn run(connection: &Connection) -> Result {
    let ask = async |client: &Client| match tokio::join!(client.status(), client.check_up()) {
        (Ok(status), check_up) => Ok((status, check_up.ok(), client.clone())),
        (Err(Error::Unavailable { .. }), Ok(check_up)) if !check_up.concerns.is_empty() => {
            if connection.json {
                print_line(status_json(&check_up.last_known, Some(&check_up), client))?;
            }
            Err(stuck(&check_up))
        }
        (Err(error), _) => Err(error.into()),
    };
    let (status, check_up, client) = connection.with_client(ask).await?;
    let check_up = check_up.as_ref();
    misspelling::warn(domains::names(&status));
    let text = [summary(&status, check_up, &client), table(&status, check_up)]
        .into_iter()
        .chain(check_up.iter().flat_map(|it| &it.concerns).map(advice));
    connection.print(text.collect::<Vec<_>>().join("\n\n"), status_json(&status, check_up, &client))
}

fn stuck(check_up: &CheckUp) -> Failure {
    let CheckUp { last_known, concerns, .. } = check_up;
    let start = format!(
        "the committee does not answer. The last epoch that a node knows of is {}:",
        last_known.epoch()
    );
    let parts =
        [start, table(last_known, Some(check_up))].into_iter().chain(concerns.iter().map(advice));
    Failure::Unavailable(parts.collect::<Vec<_>>().join("\n\n"))
}

fn advice(Concern { what, remedy, .. }: &Concern) -> String {
    format!("note   {what}\nto do  {remedy}")
}

/// With the next step, once every member has been upgraded.
fn version(status: &Status, check_up: Option<&CheckUp>) -> String {
    let supported = |member: &Member| {
        let release = check_up?.releases.iter().find(|release| release.key == member.key)?;
        Some(release.max_version)
    };
    match status.members.iter().filter(|member| member.active).map(supported).min().flatten() {
        Some(next) if next > status.version => format!(
            "{} (every active member supports {next}; `rota authority set ... version={next}` signs the raise)",
            status.version
        ),
        _ => status.version.to_string(),
    }
}

fn tolerance(Tolerance { nodes, domains, .. }: Tolerance) -> String {
    let plural = |count| if count == 1 { "" } else { "s" };
    let domains = match domains {
        0 => "and no whole domain".into(),
        count => format!("or {count} whole domain{}", plural(count)),
    };
    format!("{nodes} hostile node{} at once, {domains}", plural(nodes))
}

/// What is tolerated is counted from a cluster that is whole, so a domain that is down is part of it.
fn domains_down(status: &Status, check_up: Option<&CheckUp>) -> Option<String> {
    let (silent, mut down) = (&check_up?.silent, domains::names(status));
    let up = status.members.iter().filter(|member| member.active && !silent.contains(&member.key));
    for domain in up.filter_map(|member| member.domain.as_deref()) {
        down.remove(domain);
    }
    (!down.is_empty()).then(|| format!("; down already: all of {}", domains::list(&down)))
}

fn committee(status: &Status, check_up: Option<&CheckUp>) -> String {
    let seats = status.members.iter().chain(&status.leaving).filter(|node| node.committee).count();
    let margin = check_up.map(|it| match it.margin {
        Margin { in_turn: 0, .. } => "; survives no more losses".into(),
        Margin { at_once, in_turn, .. } => {
            let losses = if at_once == 1 { "loss" } else { "losses" };
            format!("; survives {at_once} more {losses} at once, or {in_turn} one after another")
        }
    });
    format!("{seats} seats (f_ms is {}){}", seats.saturating_sub(1) / 3, margin.unwrap_or_default())
}

fn summary(status: &Status, check_up: Option<&CheckUp>, client: &Client) -> String {
    let state = match (status.settled, status.handovers) {
        (true, _) => "settled".into(),
        (false, 0) => "about to change".into(),
        (false, handovers) => format!("handovers under way: {handovers}"),
    };
    let setting = |(name, value): &(String, String)| match name.as_str() {
        "f_ms" if status.is_f_ms_auto => "f_ms=auto".into(),
        _ => format!("{name}={value}"),
    };
    let settings: Vec<_> = status.settings.iter().map(setting).collect();
    let mut lines = vec![
        format!("epoch        {} ({state})", status.epoch().get()),
        format!("version      {}", version(status, check_up)),
        format!(
            "tolerates    {}{}",
            tolerance(status.tolerates),
            domains_down(status, check_up).unwrap_or_default()
        ),
        format!("committee    {}", committee(status, check_up)),
        format!(
            "service key  {:.32}…",
            status.service_key().map(|key| key.to_string()).unwrap_or_default()
        ),
        format!("authority    {}", status.authority),
        format!("client key   {}", client.public_key()),
    ];
    lines.extend(client.scopes().iter().flatten().map(|scope| format!("scope        {scope}")));
    lines.push(format!("settings     {}", settings.join(" ")));
    if let signers @ [_, _, ..] = &status.signers[..] {
        let terms = format!("any {} of {}", status.threshold, signers.len());
        lines.extend(signers.iter().map(|key| format!("signer       {key} ({terms})")));
    }
    let former = status.former_authorities.iter();
    lines.extend(
        former.map(|key| format!("former       {key}, whose credentials hold until it is revoked")),
    );
    lines.extend(status.waiting.iter().map(|change| format!("waiting      {change}")));
    lines.join("\n")
}

fn table(status: &Status, check_up: Option<&CheckUp>) -> String {
    let (silent, releases) =
        check_up.map(|it| (&it.silent[..], &it.releases[..])).unwrap_or_default();
    let state = |member: &Member| match (member.suspended, member.active) {
        (true, _) => "suspended",
        (false, true) => "active",
        (false, false) => "inactive",
    };
    let members = status.members.iter().map(|member| (member, state(member)));
    let mut rows: Vec<_> = members.chain(status.leaving.iter().map(|m| (m, "leaving"))).collect();
    rows.sort_by_key(|(member, _)| &member.address);
    let width = rows.iter().map(|(member, _)| member.address.len()).max().unwrap_or(0);
    // The column of domains is left out where no member has one.
    let longest = rows.iter().filter_map(|(member, _)| Some(member.domain.as_ref()?.len())).max();
    let domain = |name: &str| {
        longest
            .map(|longest| format!("{name:0$}  ", longest.max("DOMAIN".len())))
            .unwrap_or_default()
    };
    let heading = format!(
        "{:width$}  {}{:9}  {:6}  {:9}  {:9}  {:11}  KEY",
        "ADDRESS",
        domain("DOMAIN"),
        "STATE",
        "SILENT",
        "COMMITTEE",
        "RELEASE",
        "MAX VERSION"
    );
    let rows = rows.into_iter().map(|(member, state)| {
        let Member { key, address, committee, .. } = member;
        let domain = domain(member.domain.as_deref().unwrap_or_default());
        let [silent, committee] =
            [silent.contains(key), *committee].map(|is| if is { "yes" } else { "" });
        let release = releases.iter().find(|release| release.key == *key);
        let (release, max) =
            release.map(|it| (&it.name[..], it.max_version.to_string())).unwrap_or_default();
        format!(
            "{address:width$}  {domain}{state:9}  {silent:6}  {committee:9}  {release:9}  {max:11}  {key}"
        )
    });
    [heading].into_iter().chain(rows).collect::<Vec<_>>().join("\n")
}
