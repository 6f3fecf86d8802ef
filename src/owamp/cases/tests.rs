//! Verdicts that take a peer which no named fault describes.

use super::*;
use crate::conformance::{CaseResult, Mode, Verdict};
use crate::owamp::PROTOCOL;
use crate::time::ErrorEstimate;
use crate::wamp::cases::server::connect_tampered;
use crate::wamp::cases::tests::Bench;
use crate::wamp::wire::{Probe, SetUpResponse};

fn server(policy: Policy) -> impl FnOnce(ServerSetup) -> Box<dyn Endpoint> {
    |setup| <Owamp>::server(setup, policy)
}

#[test]
fn a_connection_that_chose_ptp_timestamps_is_not_judged_as_ntp() {
    const PTP: u32 = 0x200;
    let mut policy = Policy { features: PTP, ..Policy::default() };
    policy.tamper.sending(|probe: &mut Probe, _| probe.error.0 |= ErrorEstimate::Z_BIT);
    let bench = Bench::new(&PROTOCOL).play(server(policy), async |t| {
        let choose = |response: &mut SetUpResponse| response.mode.0 |= PTP;
        let control = connect_tampered(t, |tamper| tamper.edit(choose)).await?;
        let start_time = soon(&control, 2);
        let mut test = crate::owamp::client::Test::new(control, policy::Policy::with_fault(None));
        test.request(&plan(), start_time).await?;
        Ok(test.run(None).await?)
    });
    assert_eq!(bench.judge().blamed(), [""; 0]);
}

#[test]
fn a_client_iv_may_come_again_at_another_server() {
    async fn log_in(t: &mut Trial) -> CaseResult {
        let fix = |response: &mut SetUpResponse| response.client_iv = *b"a count, at zero";
        connect_tampered(t, |tamper| tamper.edit(fix)).await?;
        Ok(())
    }
    let mut bench = Bench::new(&PROTOCOL);
    bench.mode = Mode::Encrypted;
    let bench = (0..2).fold(bench, |bench, _| bench.play(server(Policy::default()), log_in));
    assert_eq!(bench.judge().of("client.client-iv-unique"), Some(Verdict::Pass));
}
