//! What a signer is shown: a certificate, a genesis or a cluster file in words.
//!
//! Whoever starts a certificate may be the thief that its cosigners guard against. So every field
//! of a grant is listed from the grant's own serialisation, where none can be forgotten, and all
//! text is printed in ASCII, where none can steer the terminal or pass for a line of its own.

use rota_core::files::{CertificateFile, ClusterFile};
use rota_core::{Certificate, CertificateBody, Extension, Genesis, Grant, Setting, Signers};
use serde::Serialize;
use serde_json::Value;

pub const OLD_CLIENTS: &str = "warning: under an authority of several keys, release 1's (0.1.0) \
    commands, gateways and programs are refused, for good; upgrade them first";

/// The settings that are not signed as they are typed, so that their fields would tell a signer little.
const WORDED_SETTINGS: [&str; 3] = ["f_ms=auto", "domains=on", "domains=off"];

/// Lines of a label and a text.
#[derive(Default)]
struct Sheet(Vec<(String, String)>);

impl Sheet {
    fn add(&mut self, label: &str, text: impl ToString) {
        self.0.push((label.into(), text.to_string()));
    }

    /// One line for each value within `value`, under the name of its field.
    fn add_fields(&mut self, label: &str, value: &Value) {
        match value {
            Value::Object(fields) => fields.iter().for_each(|(name, it)| self.add_fields(name, it)),
            Value::Array(values) => values.iter().for_each(|it| self.add_fields(label, it)),
            Value::String(text) => self.add(label, quoted(text)),
            Value::Null => self.add(label, "none"),
            number_or_truth => self.add(label, number_or_truth),
        }
    }

    fn add_signers(&mut self, signers: &Signers) {
        signers.keys().iter().for_each(|key| self.add("signer", key));
        self.add(
            "threshold",
            format!("any {} of the {}", signers.threshold(), signers.keys().len()),
        );
    }

    fn add_grant(&mut self, grant: &Grant) {
        match grant {
            Grant::Set { serial, settings } => {
                settings.iter().for_each(|it| self.add("setting", setting(it)));
                self.add("serial", serial);
            }
            Grant::Rotate { signers, keep } => {
                self.add_signers(signers);
                self.add("ends", format!("every earlier credential but the {} below", keep.len()));
            }
            other => self.add_fields("value", &value(other)),
        }
    }

    fn add_signatures(&mut self, certificate: &Certificate) {
        let (keys, threshold) = certificate.authority();
        let terms = match keys.len() {
            1 => "a sole key".into(),
            count => format!("{threshold} of {count} signers"),
        };
        self.add("authority", format!("{} ({terms})", certificate.signer));
        let newcomers = certificate.newcomers().map(|key| (key, " (a new signer, who must sign)"));
        for (key, remark) in keys.iter().map(|&key| (key, "")).chain(newcomers) {
            let label = if certificate.lists_signature_of(key) { "signed" } else { "not signed" };
            self.add(label, format!("{key}{remark}"));
        }
        let missing = match certificate.check_complete().map_err(|it| it.count()) {
            Ok(()) => "0 signatures: it is complete".into(),
            Err(1) => "1 signature".into(),
            Err(count) => format!("{count} signatures"),
        };
        self.add("missing", missing);
    }

    fn text(&self) -> String {
        let width = self.0.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
        let lines = self.0.iter().map(|(label, text)| format!("{label:width$}  {text}"));
        lines.collect::<Vec<_>>().join("\n")
    }
}

fn value(it: &impl Serialize) -> Value {
    serde_json::to_value(it).expect("what fits a TOML file fits JSON")
}

/// A plain word as it is, and any other text in quotes with escapes. A run of spaces is escaped too,
/// since it could push the rest to the start of the terminal's next line.
fn quoted(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || ".:-_*/[]".contains(c);
    if !text.is_empty() && text != "none" && text.chars().all(is_plain) {
        return text.into();
    }
    format!("\"{}\"", text.escape_default()).replace("  ", " \\u{20}")
}

/// The setting as it is typed.
fn setting(setting: &Setting) -> String {
    let is_this = |typed: &&str| typed.parse::<Setting>().is_ok_and(|it| it == *setting);
    WORDED_SETTINGS.into_iter().find(is_this).map_or_else(
        || {
            let mut fields = Sheet::default();
            fields.add_fields("value", &value(setting));
            let pairs = fields.0.iter().map(|(name, text)| format!("{name}={text}"));
            pairs.collect::<Vec<_>>().join(" ")
        },
        String::from,
    )
}

/// What the grant does, in a line that holds no text but a checked name.
pub fn headline(grant: &Grant) -> String {
    if let Some(credential) = grant.credential() {
        let reach = if credential.scopes.is_some() { "within its scopes" } else { "everywhere" };
        return format!("a credential, which gives a client the role {} {reach}", credential.role);
    }
    match grant {
        Grant::Admit(_) => "an admission, which lets a node join the cluster".into(),
        Grant::AdmitTo { domain, .. } => {
            format!("an admission, which lets a node join the cluster in the domain {domain}")
        }
        Grant::Label { domain, .. } => {
            format!("a label, which puts a member in the domain {domain}")
        }
        Grant::Revoke { .. } => "a revocation, which shuts a node or a client out for good".into(),
        Grant::Pardon { .. } => {
            "a pardon, which lets a member that was caught lying back in".into()
        }
        Grant::Set { .. } => "a change of the cluster's settings".into(),
        Grant::Move { .. } => "a move of a member to another address".into(),
        Grant::Authority { .. } => {
            "a rotation to ONE key, which can then sign everything alone".into()
        }
        Grant::Rotate { signers, .. } => format!(
            "a rotation, after which any {} of {} signers are the authority",
            signers.threshold(),
            signers.keys().len()
        ),
        Grant::Fence {} => "the fence, which ENDS THE CLUSTER for good".into(),
        other => {
            let value = value(other);
            let kind = value.as_object().and_then(|it| it.keys().next());
            format!("a certificate of the kind {}", kind.map_or("unknown", String::as_str))
        }
    }
}

/// The grant's serial, if its kind has one.
pub fn serial(grant: &Grant) -> Option<u64> {
    value(grant).as_object()?.values().next()?.get("serial")?.as_u64()
}

fn epochs(CertificateBody { first_epoch, last_epoch, .. }: &CertificateBody) -> String {
    match last_epoch {
        Some(last) => format!("from epoch {first_epoch} to {last}"),
        None => format!("from epoch {first_epoch}, with no end"),
    }
}

/// What the certificate grants, who has signed it, and how many signatures are missing.
pub fn certificate(CertificateFile { cluster, certificate, kept }: &CertificateFile) -> String {
    let mut sheet = Sheet::default();
    sheet.add("this is", headline(&certificate.body.grant));
    sheet.add_grant(&certificate.body.grant);
    for Certificate { body, .. } in kept {
        sheet.add("keeps", format!("{}, {}", headline(&body.grant), epochs(body)));
        let mut own = Sheet::default();
        own.add_grant(&body.grant);
        own.0.into_iter().for_each(|(label, text)| sheet.add(&format!("  {label}"), text));
    }
    sheet.add("valid", epochs(&certificate.body));
    sheet.add("cluster", cluster);
    sheet.add_signatures(certificate);
    sheet.text()
}

/// The authority that the file was pinned with.
pub fn cluster(cluster: &ClusterFile) -> String {
    let mut sheet = Sheet::default();
    sheet.add("this is", "a cluster file, which names the authority as it was when pinned");
    sheet.add("cluster", cluster.id);
    sheet.add("authority", cluster.authority);
    if let Some(signers) = &cluster.signers {
        sheet.add_signers(signers);
    }
    sheet.text()
}

/// What each founder should check before it runs the genesis.
pub fn genesis(genesis: &Genesis) -> String {
    let mut sheet = Sheet::default();
    sheet.add("this is", "a genesis, which founds a cluster and needs no cosigning");
    sheet.add("cluster", genesis.cluster());
    sheet.add("authority", genesis.authority);
    if let Some(signers) = genesis.extensions.signers() {
        sheet.add_signers(&signers);
    }
    sheet.add("version", genesis.version);
    let config = genesis.config();
    let settings = config.setting_pairs().map(|(name, value)| format!("{name}={value}"));
    sheet.add("settings", settings.collect::<Vec<_>>().join(" "));
    for tag in genesis.extensions.tags().filter(|tag| !Extension::OF_COMMITTEE.contains(tag)) {
        match tag {
            Extension::AUTO_COMMITTEE => {
                sheet.add("committee", "f_ms=auto: it follows the cluster's size")
            }
            _ => sheet.add("extension", tag),
        }
    }
    for founder in &genesis.founders {
        // The first committee generates the service key, which never changes.
        let seat = config.header().seat(founder.key).map_or("", |_| ", on the FIRST COMMITTEE");
        let domain =
            config.domain(founder.key).map_or("no domain".into(), |it| format!("domain {it}"));
        sheet.add("founder", format!("{} at {}, {domain}{seat}", founder.key, founder.address));
    }
    sheet.text()
}
