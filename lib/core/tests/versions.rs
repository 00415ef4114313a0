//! What later versions add to a header, a genesis and a record, and what release 1 makes of it.

#![allow(clippy::unwrap_used)]

use std::sync::Arc;

use rota_core::document::{self, DocumentError};
use rota_core::files::{CertificateFile, GenesisFile};
use rota_core::{
    Attestors, ClusterId, ClusterVersion, Contact, Digest, Disk, Epoch, Extension, Extensions,
    Genesis, Grant, Header, MemoryStore, PublicKey, ServiceSignature, Setting, Settings, Sharing,
    Statement, StoreError, Table, codec, fixtures,
};

/// The fields of release 1's header.
type OldHeader = (
    (ClusterId, Epoch, PublicKey, Vec<PublicKey>, Settings, Vec<Contact>),
    (Sharing, Option<ServiceSignature>, Option<Box<Attestors>>, Vec<Contact>, Digest, Digest),
);

fn genesis(version: ClusterVersion) -> Genesis {
    Genesis { version, ..fixtures::genesis(4, Settings::default(), 0) }
}

fn extension(is_required: bool, bytes: usize) -> Extension {
    Extension { tag: 999, is_required, data: vec![7; bytes].into() }
}

/// What release 1 checks the service key's signature against.
fn digest_in_release_1(header: &Header) -> Digest {
    let old: OldHeader = codec::unpack(&codec::pack(header)).unwrap();
    Digest::of("rota header", &(header.cluster, old))
}

#[test]
fn release_1_can_check_a_header_unless_it_has_an_extension_that_must_not_be_ignored() {
    let mut header = genesis(ClusterVersion::V2).config().header().clone();
    for bytes in 0..70 {
        header.extensions.set(extension(false, bytes));
        assert_eq!(codec::unpack::<Header>(&codec::pack(&header)).unwrap(), header);
        assert_eq!(digest_in_release_1(&header), header.digest(header.cluster));
    }
    let stripped = Header { extensions: Extensions::default(), ..header.clone() };
    assert_ne!(stripped.digest(header.cluster), header.digest(header.cluster));
    header.extensions.set(extension(true, 1));
    assert_ne!(digest_in_release_1(&header), header.digest(header.cluster));
}

#[test]
fn a_header_cannot_hide_its_extensions_behind_empty_ones() {
    let as_old = |header: &Header| codec::unpack::<OldHeader>(&codec::pack(header)).unwrap();
    let mut old = as_old(genesis(ClusterVersion::V2).config().header());
    let mut empty = old.1.0.dealers[0].clone();
    empty.reveals.get_mut(&0).unwrap().0[..6].copy_from_slice(&[0, 0, 0, 2, 1, 0]);
    old.1.0.dealers.push(empty);
    assert!(codec::unpack::<Header>(&codec::pack(&old)).is_err());
}

#[test]
fn a_version_never_falls_and_each_epoch_keeps_the_one_that_it_had() {
    let mut extensions = Extensions::default();
    for (version, epoch) in [(1, 3), (2, 5), (1, 6), (2, 7), (4, 9), (3, 10)] {
        extensions.raise(ClusterVersion(version), Epoch(epoch));
    }
    assert_eq!([4, 5, 8, 9, 11].map(|at| extensions.version_at(Epoch(at)).0), [1, 2, 2, 4, 4]);
}

#[test]
fn a_genesis_of_version_1_is_release_1s_and_a_later_one_names_another_cluster() {
    let (first, mut second) = (genesis(ClusterVersion::V1), genesis(ClusterVersion::V2));
    let old = (first.authority, first.randomness, first.settings, &first.founders);
    assert_eq!(first.cluster().0, Digest::of("rota cluster", &old).0);
    assert_ne!(first.cluster(), second.cluster());
    second.extensions.set(extension(false, 3));
    for (genesis, format) in [(first, "format = 1"), (second, "format = 2")] {
        assert_eq!(
            codec::unpack::<(Genesis, u8)>(&codec::pack(&(&genesis, 9u8))).unwrap().0,
            genesis
        );
        assert_eq!(genesis.config().version(), genesis.version);
        let text = document::render(&GenesisFile::new(&fixtures::authority(), genesis.clone()));
        assert!(text.contains(format) && text.contains("version") == (format == "format = 2"));
        assert_eq!(document::parse::<GenesisFile>(text.as_bytes()).unwrap().genesis, genesis);
    }
}

#[test]
fn a_file_of_a_newer_rota_says_so() {
    let mut extended = genesis(ClusterVersion::V2);
    extended.extensions.set(extension(true, 3));
    for genesis in [genesis(ClusterVersion(3)), extended] {
        let text = document::render(&GenesisFile::new(&fixtures::authority(), genesis));
        assert_eq!(
            document::parse::<GenesisFile>(text.as_bytes()).unwrap_err(),
            DocumentError::Newer
        );
    }
    let genesis = genesis(ClusterVersion::V1);
    let grant = Grant::Set { serial: 1, settings: vec![Setting::Version(ClusterVersion(3))] };
    let certificate = fixtures::certificate(&genesis, grant).into_signed();
    let text = document::render(&CertificateFile::new(genesis.cluster(), certificate));
    assert_eq!(
        document::parse::<CertificateFile>(text.as_bytes()).unwrap_err(),
        DocumentError::Newer
    );
}

#[test]
fn an_intact_record_that_does_not_decode_is_a_newer_rotas_and_no_damage() {
    let mut disk = Disk::new(Arc::new(MemoryStore::default()));
    disk.put(Table::Meta, b"record", &(1u8, "a new field"));
    assert_eq!(disk.get::<u8>(Table::Meta, b"record"), None);
    assert!(matches!(disk.failure(), Some(StoreError::Newer(_))), "{:?}", disk.failure());
}

#[test]
fn a_sole_signature_is_encoded_as_in_release_1_which_cannot_decode_a_list() {
    type Release1 = rota_core::Signed<rota_core::CertificateBody>;
    let genesis = fixtures::genesis(4, Settings::default(), 0);
    let sole = fixtures::certificate(&genesis, Grant::Fence {}).into_signed();
    let old: Release1 = codec::unpack(&codec::pack(&sole)).unwrap();
    assert!(old.is_genuine(genesis.cluster()) && codec::pack(&old) == codec::pack(&sole));

    // The largest credential that `rota authority client` and `cosign` can make.
    let all: Vec<_> = (0..rota_core::MAX_SIGNERS).collect();
    let scopes: Vec<_> = (0..32).map(|n| format!("write:kv:{n:055}")).collect();
    let scopes: Vec<_> = scopes.iter().map(String::as_str).collect();
    let mut grant = fixtures::scoped_client(9, rota_core::Role::Writer, &scopes);
    if let Grant::ScopedClient { name, limits, .. } = &mut grant {
        *name = "n".repeat(128).into();
        (limits.quota_bytes, limits.bytes_per_second) = (Some(u64::MAX), Some(u64::MAX));
    }
    let signers = rota_core::Signers::new(fixtures::signers(7, &all).keys().into(), 7, u64::MAX);
    let mut joint = fixtures::cosigned(&genesis, Some(&signers.unwrap()), &all, grant);
    (joint.body.first_epoch, joint.body.last_epoch) = (Epoch(u64::MAX), Some(Epoch(u64::MAX)));
    let hello = rota_core::Hello { cluster: genesis.cluster(), certificate: Some(joint.clone()) };
    let greeting =
        codec::pack(&(hello, rota_core::Support::of_this_binary(), Extensions::default()));
    assert!(greeting.len() <= 4096, "{} bytes do not fit a greeting", greeting.len());
    let packed = codec::pack(&joint);
    assert!(codec::unpack::<Release1>(&packed).is_err());
    assert_eq!(codec::unpack(&packed), Ok(joint));
}

#[test]
fn the_cache_does_not_take_a_list_of_signatures_that_has_been_cut_short() {
    let genesis = fixtures::genesis(4, Settings::default(), 0);
    let signers = fixtures::signers(2, &[0, 1]);
    let signed = |by: &[usize]| fixtures::cosigned(&genesis, Some(&signers), by, Grant::Fence {});
    let mut cache = rota_core::CertificateCache::default();
    assert!(cache.verify(&signed(&[0, 1]), genesis.cluster()).is_some());
    assert!([0, 1].iter().all(|&n| cache.verify(&signed(&[n]), genesis.cluster()).is_none()));
}
