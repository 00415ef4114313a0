//! The files that people copy, and the words that they type. Whatever is accepted reads the same
//! once it has been written out again.

use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::time::Duration;

use rota_core::document::{self, Document};
use rota_core::files::{CertificateFile, ClusterFile, GenesisFile, ProfileFile, RequestFile};
use rota_core::{
    Address, ClusterVersion, Domain, Genesis, Grant, PublicKey, Role, ServiceKey, Setting,
    Settings, fixtures,
};

pub fn feed(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    [
        file::<RequestFile>(bytes),
        file::<GenesisFile>(bytes),
        file::<ClusterFile>(bytes),
        file::<CertificateFile>(bytes),
        file::<ProfileFile>(bytes),
        word::<Address>(&text),
        word::<Domain>(&text),
        word::<PublicKey>(&text),
        word::<Role>(&text),
        setting(&text),
        trace(bytes),
        crate::evidence::feed(bytes),
    ]
    .contains(&true)
}

fn file<T: Document>(bytes: &[u8]) -> bool {
    let render = |bytes: &[u8]| document::parse::<T>(bytes).map(|file| document::render(&file));
    render(bytes).inspect(|ours| assert_eq!(render(ours.as_bytes()).as_ref(), Ok(ours))).is_ok()
}

fn word<T: FromStr + Display + PartialEq + Debug>(text: &str) -> bool {
    let again = |word: &T| assert_eq!(word.to_string().parse().ok().as_ref(), Some(word));
    text.parse::<T>().inspect(again).is_ok()
}

fn setting(text: &str) -> bool {
    let Ok(setting) = text.parse::<Setting>() else { return false };
    let settings = Settings::default().with(&[setting]);
    let typed = settings.pairs().map(|(name, value)| format!("{name}={value}").parse());
    assert_eq!(
        Settings::brisk().with(&typed.map(|s| s.expect("it reads what it prints"))),
        settings
    );
    true
}

fn trace(bytes: &[u8]) -> bool {
    let observed =
        rota_plan::Trace::parse(bytes).map(|trace| trace.observe(Duration::from_mins(1)));
    observed
        .inspect(|it| assert!(it.churn.availability > 0.0 && it.churn.availability <= 1.0))
        .is_ok()
}

pub fn samples() -> Vec<Vec<u8>> {
    let genesis = fixtures::genesis(4, Settings::default(), 0);
    let seeds = vec![fixtures::address(0)];
    let cluster =
        ClusterFile::new(genesis.cluster(), genesis.authority, ServiceKey([1; 96]), seeds);
    let certificate = |grant| {
        let certificate = fixtures::certificate(&genesis, grant).into_signed();
        document::render(&CertificateFile::new(cluster.id, certificate))
    };
    let credential = fixtures::credential(&genesis, 9, Role::Writer).into_signed();
    let labelled =
        fixtures::labelled_genesis(&[0, 1, 2, 3], Settings::default(), 0).with_domains_on();
    let signers = fixtures::signers(2, &[0, 1, 2]);
    let rotation =
        Grant::Rotate { signers: fixtures::signers(2, &[0, 3]), keep: vec![credential.id()] };
    let rotation = fixtures::cosigned(&genesis, Some(&signers), &[0, 3], rotation);
    let kept = vec![credential.clone()];
    let rotation =
        document::render(&CertificateFile { cluster: cluster.id, certificate: rotation, kept });
    let files = [
        certificate(Grant::Admit(fixtures::admission(&genesis, 5))),
        certificate(Grant::Set { serial: 1, settings: vec![Setting::F(2)] }),
        document::render(&RequestFile::new(&fixtures::key(0), genesis.founders[0].clone())),
        document::render(&cluster),
        document::render(&ProfileFile {
            secret_key: fixtures::key(9),
            cluster: cluster.clone(),
            credential,
        }),
        document::render(&GenesisFile::new(&fixtures::authority(), genesis.clone())),
        certificate(Grant::Move {
            serial: 2,
            key: fixtures::member(0).key,
            address: fixtures::address(7),
        }),
        certificate(Grant::Fence {}),
        document::render(&GenesisFile::new(
            &fixtures::signer(0),
            Genesis { version: ClusterVersion::V2, ..genesis.clone() }.with_signers(&signers),
        )),
        format!("Please sign.\n\n{rotation}")
            .replace('=', "=3D")
            .replace(", ", ",\n")
            .replace('\n', "\n> "),
        rotation,
        genesis.authority.to_string(),
        certificate(fixtures::admission_to(&genesis, 5, 1)),
        certificate(Grant::Label {
            serial: 3,
            key: fixtures::member(0).key,
            domain: fixtures::domain(0),
        }),
        document::render(&GenesisFile::new(
            &fixtures::authority(),
            labelled.expect("there are four domains"),
        )),
    ];
    let utf16 = files[3].encode_utf16().flat_map(u16::to_le_bytes).collect();
    let words = [
        "[::1]:7001",
        "Node.example.org:1",
        "admin",
        "lease=1h 30m",
        "f_ms=2",
        "domains=on",
        "node,up,down\na,0,60\na,900,\n",
        "node;up;down\na;2026-03-01;2026-03-02T10:00Z",
    ]
    .map(String::from);
    let texts = files.into_iter().chain(words).map(String::into_bytes).chain([utf16]);
    texts.chain(crate::evidence::samples()).collect()
}
