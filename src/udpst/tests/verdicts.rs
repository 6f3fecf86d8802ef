//! Exchanges in which it is easy to blame the wrong side.

use super::*;
use crate::endpoint::Action;
use crate::udpst::requirements::{receiver, sender};
use crate::udpst::wire::*;
use crate::wire::Fate;

#[test]
fn a_sender_may_echo_a_status_that_came_out_of_order() {
    let (mut lab, mut held) = (Lab::new(Direction::Down, Side::Client), None);
    lab.client.interposer.actions(move |action, _| match &action {
        Action::Signal { datagram, .. } if id_of(&datagram.payload) == Some(Kind::Status.id()) => {
            match held.take() {
                None => {
                    held = Some(action);
                    vec![]
                }
                Some(earlier) => vec![(Span::ZERO, action), (Span::ZERO, earlier)],
            }
        }
        _ => vec![(Span::ZERO, action)],
    });
    // This sender takes each Status for the newest, and so finds none missing.
    let mut count = 0;
    lab.server.tamper.edit(move |status: &mut Status| {
        count += 1;
        status.sequence = count;
    });
    lab.run().assert_blames(&[]);
}

#[test]
fn a_mark_for_reports_that_were_copied_out_of_sight_is_not_a_wrong_count() {
    let mut lab = Lab::new(Direction::Down, Side::Client);
    lab.server.tamper.edit(|load: &mut Load| load.statuses_lost = u16::MAX);
    let seen = lab.run();
    let result = seen.results.iter().find(|each| each.id == "udpst.sender.counts-status-loss");
    assert_eq!(result.map(|result| result.verdict), Some(Verdict::Inconclusive));
}

#[test]
fn a_client_need_not_confirm_a_stop_with_a_wrong_digest() {
    let mut lab = Lab { mode: Mode::Auth2, ..Lab::new(Direction::Up, Side::Server) };
    lab.server.tamper.on(|status: &mut Status, passing| passing.intact = status.action == TESTING);
    lab.client.status_timeout = Span::secs(3);
    lab.run().assert_blames(&[&receiver::DIGEST]);
}

#[test]
fn load_that_overtakes_a_lost_activation_response_is_not_lost() {
    for tapped in Side::BOTH {
        let (mut lab, mut is_first) = (Lab::new(Direction::Down, tapped), true);
        lab.plan.capacity.sub_interval = Some(Span::millis(200));
        // It is lost beyond the server's tap, or before the client's.
        let policy = if tapped == Side::Server { &mut lab.client } else { &mut lab.server };
        policy.tamper.doom(Fate::Drop, move |terms: &Activation| {
            terms.code != 0 && std::mem::take(&mut is_first)
        });
        let seen = lab.run();
        seen.assert_blames(&[]);
        assert_eq!(seen.sessions[0].lost, Some(0), "{tapped}");
    }
}

#[test]
fn a_receiver_may_count_the_true_size_of_a_load_that_misstates_it() {
    let mut lab = Lab::new(Direction::Up, Side::Client);
    lab.client.tamper.edit(|load: &mut Load| load.length += 100);
    lab.server.tamper.edit(|load: &mut Load| load.length -= 100);
    lab.run().assert_blames(&[&sender::LENGTH]);
}

#[test]
fn only_the_rfc_has_a_receiver_verify_the_load() {
    for (edition, blamed) in [
        (Edition::Rfc, &[&receiver::VERIFIES_LOAD, &sender::FORMAT][..]),
        (Edition::Draft, &[&sender::FORMAT]),
    ] {
        let mut lab = Lab { edition, ..Lab::new(Direction::Up, Side::Client) };
        lab.server = Policy::with_fault(Some("receiver-ignores-id"));
        lab.client.tamper.edit(|load: &mut Load| load.id.0 -= u16::from(load.sequence % 10 == 5));
        lab.run().assert_blames(blamed);
    }
}
