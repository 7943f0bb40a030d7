//! `make bench`: each cost beside a baseline from the same run. Arguments pick sections by name.
//!
//! Every section also checks its answers, and panics on a wrong one.

mod boxes;
mod floor;
mod generate;
mod lab;
mod live;
mod measure;
mod plot;
mod tables;

const SECTIONS: [(&str, fn()); 11] = [
    ("classbench", tables::classbench),
    ("subtraction", tables::subtraction),
    ("check", tables::backbone),
    ("scale", tables::scale),
    ("change", tables::change),
    ("masks", tables::masks_and_policies),
    ("million", tables::million),
    ("sweep", live::sweeps),
    ("switches", live::many_switches),
    ("paths", live::path_lengths),
    ("service", live::service_memory),
];

fn main() {
    let wanted: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with("--"))
        .collect();
    let names = SECTIONS.map(|(name, _)| name);
    assert!(
        wanted.iter().all(|name| names.contains(&&**name)),
        "the sections are {}",
        names.join(", ")
    );
    if measure::data("stanford").is_none() {
        println!(
            "OFPROBE_DATA is not set, so generated tables stand in for ClassBench and Stanford."
        );
    }
    for (name, run) in SECTIONS
        .into_iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        println!("\n## {name}");
        run();
    }
}
