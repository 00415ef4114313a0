//! What an operator is told of a cluster that is short of nodes.

#![allow(clippy::unwrap_used)]

use rota_core::{Member, PublicKey, Settings, fixtures};
use rota_node::backup::{Losses, Survivor};
use rota_node::concerns;

#[test]
fn silence_is_an_outage_only_past_what_the_committee_or_a_group_tolerates() {
    let config = fixtures::genesis(12, Settings::default(), 0).config();
    let said = |silent: &[PublicKey]| {
        let concerns = concerns(&config, &silent.iter().copied().collect(), &Default::default());
        concerns.into_iter().map(|concern| (concern.is_outage, concern.what)).collect::<Vec<_>>()
    };
    let seats = [0, 1].map(|n| fixtures::member(n).key);
    let is_unseated = |member: &Member| config.header().seat(member.key()).is_none();
    let members: Vec<_> = config.members().cloned().collect();
    let neighbours = members.windows(2).find(|pair| pair.iter().all(is_unseated)).unwrap();

    assert_eq!(said(&[]), []);
    assert_eq!(
        said(&seats[..1]),
        [(false, "no answer from node0.invalid:7000; the others carry on".into())]
    );
    assert!(
        matches!(&said(&seats)[..], [(true, what)] if what.contains("need 3 of the committee's 4"))
    );
    let neighbours = [neighbours[0].key(), neighbours[1].key()];
    assert!(
        matches!(&said(&neighbours)[..], [(true, what)] if what.contains("of the ring has no quorum"))
    );
}

fn losses(members: usize, places: &[usize]) -> Losses {
    let config = fixtures::genesis(members, Settings::default(), 0).config();
    let survivor = |&place: &usize| {
        let member = config.members().nth(place).unwrap().contact.id;
        let groups = config.groups().filter(|group| group.members.contains(&member));
        let (header, body) = (config.header().clone(), config.body().clone());
        Survivor {
            member,
            groups: groups.map(|group| group.id).collect(),
            half_restored: 0,
            header,
            body,
        }
    };
    let survivors: Vec<_> = places.iter().map(survivor).collect();
    Losses::of(&survivors.iter().collect::<Vec<_>>()).unwrap()
}

#[test]
fn nothing_is_missing_only_where_enough_different_disks_of_a_group_are_left() {
    assert_eq!(losses(4, &[0, 3]), Losses::default());
    assert_eq!(losses(8, &[0, 2, 4, 6]), Losses::default());
    assert!(losses(4, &[2, 2]).doubtful > 0.999);
    let Losses { doubtful, gone, .. } = losses(8, &[0, 1]);
    assert!(doubtful > 0.1 && gone > 0.1 && doubtful + gone < 0.9, "{doubtful} {gone}");
}
