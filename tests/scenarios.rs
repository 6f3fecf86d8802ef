//! Scenario files: their mistakes, their scripts, their truth, and replaying them anywhere.

mod common;

use common::*;
use serde_json::{Value, json};

fn built_in() -> Vec<String> {
    let listed = run(&["run", "--dry-run"]).stdout;
    listed.lines().map(|file| format!("scenarios/{file}")).collect()
}

fn unmet(report: &Value) -> Vec<&Value> {
    let all = report["scenarios"][0]["expectations"].as_array().unwrap();
    all.iter().filter(|each| each["met"] == false).collect()
}

#[test]
fn every_scenario_replays_byte_for_byte_and_none_is_like_another() {
    let (scratch, mut captures) = (Scratch::new(), std::collections::HashSet::new());
    let pcap = scratch.path("run.pcapng");
    for file in built_in() {
        let [first, again] = [(); 2]
            .map(|()| (report(&["run", &file, "--pcap", &pcap], 0), std::fs::read(&pcap).unwrap()));
        assert!(first == again, "{file}");
        assert!(captures.insert(first.1), "{file} shows nothing new");
    }
    assert!(captures.len() >= 60);
}

#[test]
fn a_thousand_seeds_of_heavy_impairment_bring_no_blame_and_no_wrong_figure() {
    let report = report(&words("run --select heavy-impairment --seeds 1000 --strict"), 0);
    let sweeps = report["scenarios"].as_array().unwrap().iter().map(|each| &each["sweep"]["seeds"]);
    assert_eq!(sweeps.collect::<Vec<_>>(), [1000; 6]);
}

#[test]
fn the_truth_is_what_the_path_did() {
    let truth =
        &report(&["run", "scenarios/twamp/loss-by-direction.toml"], 0)["scenarios"][0]["truth"];
    let [out, back] = [0, 1].map(|index| &truth["flows"][index]);
    assert_eq!(
        json!([out["sent"], out["lost"], back["sent"], back["lost"], back["max_delay_us"]]),
        json!([50, 3, 47, 2, 5000.0])
    );
    let reverse =
        json!({ "key": "truth.1.lost_reverse", "expected": "2", "actual": "2", "met": true });
    assert!(truth["comparisons"].as_array().unwrap().contains(&reverse), "{truth}");
}

#[test]
fn the_published_schema_is_current_and_agrees_with_the_parser() {
    let printed = run(&["schema"]).stdout;
    assert!(
        printed == std::fs::read_to_string("docs/scenario.schema.json").unwrap(),
        "run `ippmspec schema > docs/scenario.schema.json`"
    );
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    compiler.add_resource("urn:scenario", serde_json::from_str(&printed).unwrap()).unwrap();
    let schema = compiler.compile("urn:scenario", &mut schemas).unwrap();
    let flaw = |text: &str| {
        schemas
            .validate(&toml::from_str::<Value>(text).unwrap(), schema)
            .err()
            .map(|error| error.to_string())
    };
    for file in built_in() {
        assert_eq!(flaw(&std::fs::read_to_string(&file).unwrap()), None, "{file}");
    }
    assert!(flaw("protocol = 'twamp'\npath.forward.dealy = '1ms'").is_some());
}

#[test]
fn a_mistake_is_shown_with_its_line_a_caret_and_a_suggestion() {
    let scratch = Scratch::new();
    let file = scratch.file("s.toml", "protocol = 'twamp'\n\n[path.forward]\ndealy = '5ms'\n");
    let shown = run(&["run", &file]).stderr.replace(&file, "s.toml");
    let expected = "ippmspec: s.toml: line 4: unknown field `dealy`; did you mean delay?\n --> s.toml:4:1\n  |\n4 | dealy = '5ms'\n  | ^^^^^\n";
    assert_eq!(shown, expected);
}

#[test]
fn each_kind_of_mistake_is_named_at_its_line() {
    let scratch = Scratch::new();
    for (body, cause) in [
        ("[test]\npakets = 5", "line 3: unknown field `pakets`; did you mean packets?"),
        ("[path.forward]\ndelay = 5", "line 3: `5` has no unit"),
        ("[path.forward]\nloss = 0.1", "line 3: `0.1` is not a share"),
        (
            "[path.forward]\ndelay = '1ms'\njitter = '2ms'",
            "line 4: this jitter takes up to 2 ms off",
        ),
        ("[path.forward]\nburst = 3", "line 3: a path's `burst` does nothing alone"),
        ("[test]\npackets = 0", "at least 1"),
        ("[test]\npackets = 4000000000\ninterval = '0'", "at most"),
        (
            "[expect]\nlosst = 1",
            "line 3: expect.losst: a session has no figure `losst`; did you mean lost?",
        ),
        ("[expect]\ndelay = '1ms'", "add one of min"),
        ("[expect]\nverdict.twamp.reflector.dcsp = 'fail'", "did you mean twamp.reflector.dscp?"),
        ("fault = 'reflector-ttl64'", "did you mean reflector-ttl-64?"),
        ("version = 2\nnovelty = 1", "format version 2"),
        ("seed = 1\nSEED = 2", "`seed` is given twice"),
        ("[host.sever]\nnat = true", "needs a `role`; did you mean server?"),
        ("[[event]]\nat = '1s'\ndo = 'repair'", "line 3: no partition has come before"),
        (
            "[[event]]\nat = '1s'\ndo = 'crash'\nhost = 'cleint'",
            "line 5: the scenario has no host `cleint`; did you mean client?",
        ),
        (
            "[[step]]\nwait = '1s'\n[[step]]\nsend = 'Start-Session'",
            "line 5: twamp has no message `Start-Session`; did you mean Start-Sessions?",
        ),
        (
            "[[step]]\nsend = 'Start-Ack'\nfields.Acept = 1",
            "line 4: Start-Ack has no field `acept`; did you mean Accept?",
        ),
        (
            "[[step]]\nsend = 'Start-Ack'\nfields.Accept = 256",
            "does not fit in the 1 octet of Accept",
        ),
        (
            "[[step]]\nwait = '1s'\nwithin = '1s'",
            "line 4: this kind of step has no use for `within`",
        ),
    ] {
        run(&["run", &scratch.file("s.toml", format!("protocol = 'twamp'\n{body}"))])
            .assert_refused(cause);
    }
}

#[test]
fn a_step_that_is_not_met_shows_both_values() {
    let scratch = Scratch::new();
    let request = "[[step]]\nsend = 'Request-TW-Session'\nfields.conf_sender = 1\n[[step]]\n";
    for (head, step, actual) in [
        (
            "",
            "expect = 'Accept-Session'\nfields.Accept = 0",
            "Accept-Session with Accept 3 (not supported) in place of 0, after 20 ms",
        ),
        (
            "",
            "expect = 'Accept-Session'\nafter = '1s'\ntolerance = '0.1s'",
            "Accept-Session after 20 ms",
        ),
        ("", "expect = 'Accept-Session'\nwithin = '19ms'", "nothing of the kind"),
        ("", "expect = 'silence'\nfor = '1s'", "48 octets of control data after 20 ms"),
        ("", "expect = 'close'", "nothing of the kind"),
        ("", "send = 'Stop-Sessions'", "the run ended without it"),
        (
            "fault = 'server-silent-on-conf-sender'",
            "expect = 'Accept-Session'",
            "nothing of the kind",
        ),
    ] {
        let file =
            format!("protocol = 'twamp'\n{head}\npath.forward.delay = '20ms'\n{request}{step}");
        let report = report(&["run", &scratch.file("s.toml", file)], 1);
        assert!(
            matches!(unmet(&report)[..], [only] if only["key"] == "step.2" && only["actual"].as_str().unwrap().starts_with(actual)),
            "{step}: {:?}",
            unmet(&report)
        );
    }
}

#[test]
fn a_wait_holds_back_the_next_message_and_nothing_before_it() {
    let scratch = Scratch::new();
    let file = "protocol = 'twamp'\ntest.packets = 3\ntest.mode = 'encrypted'
        step = [{ expect = 'Accept-Session', within = '1ms' }, { wait = '1min' }, { send = 'Start-Sessions' }, { expect = 'Start-Ack', within = '1ms' },
                { skip = 'Sender packet', times = 2 }, { expect = 'Reflector packet', fields = { sequence_number = 0, sender_sequence_number = 2 } }]
        expect = { started = '~T00:01:00.2', measurement = 'completed' }";
    report(&["run", &scratch.file("s.toml", file)], 0);
}

#[test]
fn no_message_of_any_length_upsets_a_scripted_endpoint() {
    let scratch = Scratch::new();
    let wamp = "Server-Greeting,Set-Up-Response,Server-Start,Request-Session,Accept-Session,Start-Sessions,Start-Ack,Stop-Sessions,Sender packet";
    let probes = "test.packets = 2\ntest.mode = 'authenticated'";
    for (protocol, test, messages) in [
        ("twamp", probes, format!("{wamp},Reflector packet")),
        ("owamp", probes, format!("{wamp},Schedule slot,Session description,Fetch-Session,Fetch-Ack,Packet record")),
        ("stamp", probes, "Sender packet,Reflector packet".to_owned()),
        ("udpst", "dialect = 'draft-19'\ntest = { mode = 'auth3', duration = '1s', fixed_rate = '1Mbit' }", "Setup,Null Request,Activation,Load,Status".to_owned()),
        ("bwctl", "test = { mode = 'encrypted', duration = '1s' }\ntool.bandwidth = '1Mbit'", "ServerGreeting,ClientGreeting,ServerOK,TimeRequest,TimeResponse,TestRequest,TestAccept,StartSession,StartAck,StopSession".to_owned()),
    ] {
        for (number, message) in messages.split(',').enumerate() {
            for (role, octets) in ["client", "server"].into_iter().flat_map(|role| [0, 5, 17, 300].map(|octets| (role, octets))) {
                let step = format!("[[step]]\nsend = '{message}'\nplain = '{}'", "ff".repeat(octets));
                scratch.file(&format!("{protocol}-{number}-{role}-{octets}.toml"), format!("protocol = '{protocol}'\nrole = '{role}'\n{test}\n{step}"));
            }
        }
    }
    // Each message is sent by only one of the two roles.
    assert_eq!(
        report(&["run", &scratch.path("")], 1)["scenarios"].as_array().unwrap().len(),
        8 * 41
    );
}

#[test]
fn a_scenario_runs_unchanged_against_a_real_server() {
    let server = Server::start("twamp", &["--keys", KEYS]);
    for name in [
        "loss-by-direction",
        "conf-sender",
        "bad-control-hmac",
        "control-in-single-octets",
        "dscp-remarking",
    ] {
        let file = format!("scenarios/twamp/{name}.toml");
        let report = report(&["run", &file, "--server", &server.address, "--keys", KEYS], 0);
        assert!(report["scenarios"][0]["truth"].is_null() && !ids(&report, "pass").is_empty());
    }
    let faulty = Server::start("twamp", &["--fault", "server-silent-on-conf-sender"]);
    let text = std::fs::read_to_string("scenarios/twamp/conf-sender.toml").unwrap();
    let scratch = Scratch::new();
    let file = scratch.file(
        "s.toml",
        format!("{text}within = '1s'\n[host.server]\naddress = '{}'", faulty.address),
    );
    assert_eq!(unmet(&report(&["run", &file], 1))[0]["key"], "step.2");
    report(&["run", &file, "--sim"], 0);
}

#[test]
fn a_scripted_server_meets_a_real_client() {
    let client = format!("{BINARY} measure twamp {{addr}} -c 3");
    let job = [
        "run",
        "scenarios/twamp/client-meets-refusal.toml",
        "--listen",
        "127.0.0.1:0",
        "--exec",
        &client,
    ];
    let steps = &report(&job, 0)["scenarios"][0]["expectations"];
    assert!(steps[1]["actual"].as_str().unwrap().starts_with("a close after"), "{steps}");
}

#[test]
fn what_only_the_simulator_can_do_is_refused_by_name() {
    for (name, cause) in [
        ("nat-zero-addresses", "`host.client.nat` takes the simulator"),
        ("clock-step", "`event.0.do` takes the simulator"),
        ("unix-epoch-fault", "`fault` cannot be given to a real server"),
        ("client-meets-refusal", "the real peer has to be the client"),
        ("bad-control-hmac", "authenticated mode needs a key"),
    ] {
        run(&["run", &format!("scenarios/twamp/{name}.toml"), "--server", &free_address()])
            .assert_refused(cause);
    }
    run(&["run", "scenarios/twamp/conf-sender.toml", "--server", &free_address()])
        .assert_refused("cannot connect");
}

#[test]
fn a_server_gives_each_client_the_known_loss_and_delay() {
    let impairments =
        ["--forward", "delay=30ms,drop=[1,2,5],hops=4", "--reverse", "drop=[3],duplicate=100%"];
    for protocol in ["twamp", "stamp"] {
        let server = Server::start(protocol, &impairments);
        for _ in 0..2 {
            let job =
                ["measure", protocol, &server.address, "-c", "10", "-i", "10ms", "--timeout", "1s"];
            let session = &report(&job, 0)["sessions"][0];
            let figures = ["lost_forward", "lost_reverse", "duplicates"].map(|name| &session[name]);
            assert_eq!(json!([figures, session["forward"]["hops"]["max"]]), json!([[3, 1, 6], 4]));
            assert!(session["forward"]["delay_us"]["min"].as_f64().unwrap() >= 30_000.0);
        }
    }
}

#[test]
fn what_the_world_does_is_not_blamed_on_an_endpoint() {
    let scratch = Scratch::new();
    let remark = "path.forward = { delay = '1ms', remark = 10 }\ntest.packets = 9";
    let load = "protocol = 'udpst'\ntest = { fixed_rate = '2Mbit', duration = '4s'";
    for (number, world) in [
        format!("protocol = 'twamp'\n{remark}\ntwo_way.extensions = ['dscp-ecn']"),
        format!("protocol = 'stamp'\n{remark}\ntwo_way.tlvs = ['cos']"),
        "protocol = 'stamp'\npath.forward.duplicate = '90%'\npath.reverse.loss = '5%'".to_owned(),
        "protocol = 'twamp-light'\npath.reverse.corrupt = '50%'".to_owned(),
        format!("{load} }}\nevent = [{{ at = '1s', do = 'step', host = 'client', by = '3s' }}]"),
        format!(
            "{load}, direction = 'down' }}\npath.reverse.loss = '30%'\nexpect.measurement = '~'"
        ),
    ]
    .iter()
    .enumerate()
    {
        scratch.file(&format!("{number}.toml"), world);
    }
    report(&["run", &scratch.path(""), "--seeds", "20", "--strict"], 0);
}
