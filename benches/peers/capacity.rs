//! UDPSTP on loopback, each client with its own server. The search needs 10 s to get that high.

use crate::process::{Running, finish, free_address, in_turn, number_in, ours, peer};
use anyhow::Result;
use std::path::Path;

pub fn udpst(folder: &Path) -> Result<()> {
    std::fs::write(folder.join("udpst.keys"), "0,bench\n")?;
    for (sizes, our_flag, their_flag) in [("1,250 octets", "--no-jumbo", "-j"), ("jumbo", "", "")] {
        let (own, port) = (free_address()?, free_address()?.port());
        let (own_options, options) = (
            format!("--keys udpst.keys {our_flag}"),
            format!("-a bench {their_flag} -p {port} 127.0.0.1"),
        );
        let mut pairs = vec![(
            ours(&format!("serve udpst --listen {own} {own_options}"), folder),
            ours(&format!("measure udpst {own} {own_options} -t 15s --format json"), folder),
            "/totals/0/max_ip_mbps",
        )];
        if let Some(server) = peer("udpst", &options, folder)
            && let Some(client) = peer("udpst", &format!("-d -t 15 -f jsonb {options}"), folder)
        {
            pairs.push((server, client, "/Output/AtMax/MaxIPLayerCapacity"));
        }
        let figures = in_turn(&mut pairs, |(server, client, pointer)| {
            let _server = Running::server(server)?;
            Ok([number_in(&finish(client)?.stdout, pointer)? / 1e3])
        })?;
        let [rate] = figures[0];
        println!("  {sizes}: {rate:.1} Gbit/s");
        if let Some([other]) = figures.get(1) {
            println!("  OB-UDPST: {other:.1} Gbit/s; we are {:.2} times as fast", rate / other);
        }
    }
    Ok(())
}
