//! The encodings of a header and of a genesis, as release 1 has fixed them.
//!
//! \[S31\] At version 1 both are byte for byte release 1's, since its signatures and every cluster's id
//! rest on them. Nothing here may change: whatever is new goes into an extension.
//!
//! Release 1's clients have to read the headers of later versions too, and check the service key's
//! signature over their own encoding of what they have read. So a header's extensions lie where release 1
//! keeps every byte and its clients look at none: in one more dealer of the committee's sharing, with a seat
//! that no committee has. One signature and one lease then serve both kinds of client, and nobody can
//! strip the extensions to pass a header off as an earlier version's.

use serde::de::{self, SeqAccess};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{
    Attestors, ChosenDealer, ClusterId, ClusterVersion, Contact, Digest, Epoch, Extensions,
    Founder, Genesis, Header, Point, PublicKey, Seat, ServiceSignature, Settings, Sharing, codec,
};

const CARRIER_SEAT: Seat = Seat::MAX;
const POINT_BYTES: usize = size_of::<Point>();

#[derive(Serialize, Deserialize)]
struct HeaderV1 {
    cluster: ClusterId,
    epoch: Epoch,
    authority: PublicKey,
    former_authorities: Vec<PublicKey>,
    settings: Settings,
    committee: Vec<Contact>,
    sharing: Sharing,
    coin: Option<ServiceSignature>,
    attestors: Option<Box<Attestors>>,
    keepers: Vec<Contact>,
    roster: Digest,
    body: Digest,
}

/// The extensions' encoding behind its 32-bit length, cut into points and padded with zeros.
fn carrier(extensions: &Extensions) -> ChosenDealer {
    let packed = codec::pack(extensions);
    let bytes = [&(packed.len() as u32).to_be_bytes(), &packed[..]].concat();
    let point = |part: &[u8]| Point(std::array::from_fn(|at| part.get(at).copied().unwrap_or(0)));
    let reveals = (0..=Seat::MAX).zip(bytes.chunks(POINT_BYTES).map(point)).collect();
    ChosenDealer { seat: CARRIER_SEAT, reveals }
}

fn carried(dealer: &ChosenDealer) -> Option<Extensions> {
    let bytes: Vec<u8> = dealer.reveals.values().flat_map(|point| point.0).collect();
    let (&length, packed) = bytes.split_first_chunk()?;
    codec::unpack(packed.get(..u32::from_be_bytes(length) as usize)?).ok()
}

impl Serialize for Header {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let header = self.clone();
        let mut sharing = header.sharing;
        sharing.dealers.extend((!self.extensions.is_empty()).then(|| carrier(&self.extensions)));
        let frozen = HeaderV1 {
            cluster: header.cluster,
            epoch: header.epoch,
            authority: header.authority,
            former_authorities: header.former_authorities,
            settings: header.settings,
            committee: header.committee,
            sharing,
            coin: header.coin,
            attestors: header.attestors,
            keepers: header.keepers,
            roster: header.roster,
            body: header.body,
        };
        frozen.serialize(to)
    }
}

impl<'de> Deserialize<'de> for Header {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let frozen = HeaderV1::deserialize(from)?;
        let mut sharing = frozen.sharing;
        let extensions = match sharing.dealers.pop_if(|dealer| dealer.seat == CARRIER_SEAT) {
            Some(dealer) => carried(&dealer),
            None => Some(Extensions::default()),
        };
        // A carrier that stayed among the dealers would be signed like one that was opened.
        let is_plain = sharing.dealers.iter().all(|dealer| dealer.seat != CARRIER_SEAT);
        Ok(Self {
            cluster: frozen.cluster,
            epoch: frozen.epoch,
            authority: frozen.authority,
            former_authorities: frozen.former_authorities,
            settings: frozen.settings,
            committee: frozen.committee,
            sharing,
            coin: frozen.coin,
            attestors: frozen.attestors,
            keepers: frozen.keepers,
            roster: frozen.roster,
            body: frozen.body,
            extensions: (extensions.filter(|_| is_plain))
                .ok_or_else(|| de::Error::custom("malformed extensions"))?,
        })
    }
}

/// No genesis has an empty list of founders, so that announces a later version's fields.
impl Serialize for Genesis {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let Self { authority, randomness, settings, founders, version, extensions } = self;
        if to.is_human_readable() {
            Self::serialize(self, to)
        } else if *version == ClusterVersion::V1 && !founders.is_empty() {
            (authority, randomness, settings, founders).serialize(to)
        } else {
            let none: &[Founder] = &[];
            (authority, randomness, settings, none, (founders, version, extensions)).serialize(to)
        }
    }
}

impl<'de> Deserialize<'de> for Genesis {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            Self::deserialize(from)
        } else {
            from.deserialize_tuple(2, GenesisVisitor)
        }
    }
}

struct GenesisVisitor;

impl<'de> de::Visitor<'de> for GenesisVisitor {
    type Value = Genesis;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a genesis")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Genesis, A::Error> {
        let cut_short = || de::Error::custom("a genesis is cut short");
        let (authority, randomness, settings, founders): (_, _, _, Vec<Founder>) =
            parts.next_element()?.ok_or_else(cut_short)?;
        let (founders, version, extensions) = if founders.is_empty() {
            parts.next_element()?.ok_or_else(cut_short)?
        } else {
            (founders, ClusterVersion::V1, Extensions::default())
        };
        Ok(Genesis { authority, randomness, settings, founders, version, extensions })
    }
}
