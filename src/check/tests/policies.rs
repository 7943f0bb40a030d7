//! Compositions.

use super::*;
use crate::formats::expression::{self, Expression, Operator};
use crate::forward::traces;
use crate::header::{Field, shape};
use crate::model::{Rule, Switch};

/// Each file is named by a letter, in order.
fn composed(text: &str, flows: &[String]) -> (Vec<Finding>, Vec<Rule>) {
    let (expression, names) = expression::parse(text).unwrap();
    let file = |(name, number): (&&str, u64)| {
        let mut switch = Switch::described(Dpid(number), name.to_string());
        let flows = &flows[usize::from(name.as_bytes()[0] - b'a')];
        switch.set_rules(
            crate::formats::ofctl::parse(flows, name, &mut Default::default())
                .unwrap()
                .rules,
        );
        switch
    };
    let (checked, rules) = compose(
        &Network::of(names.iter().zip(0..).map(file).collect()),
        &expression,
        &FindingFilter::default(),
    )
    .unwrap();
    (checked.findings, rules)
}

/// What a composition does with one address: `None` if it has no rule for it. Notes the rules met.
fn run(
    expression: &Expression,
    files: &[Vec<Toy>],
    address: u8,
    met: &mut BTreeSet<usize>,
) -> Option<BTreeSet<(u8, u8)>> {
    let (operator, [a, b]) = match expression {
        Expression::File(at) => {
            return files[*at]
                .iter()
                .find(|rule| rule.has(address))
                .map(|rule| (met.insert(rule.number), rule.copies((0, address))).1);
        }
        Expression::Of(operator, operands) => (operator, &**operands),
    };
    let (first, union) = (run(a, files, address, met), |a, b| &a | &b);
    match operator {
        Operator::Override => first.or_else(|| run(b, files, address, met)),
        Operator::Parallel => first
            .into_iter()
            .chain(run(b, files, address, met))
            .reduce(union),
        Operator::Sequential if first == Some(BTreeSet::new()) => first,
        Operator::Sequential => first?
            .into_iter()
            .filter_map(|(_, address)| run(b, files, address, met))
            .reduce(union),
    }
}

#[test]
fn composed_tables_and_their_findings_agree_with_brute_force() {
    let (mut seen, mut compared) = (Vec::new(), 0);
    for (seed, text) in (0..900).zip(
        [
            "a >> b",
            "a + b",
            "a |> b",
            "a >> (b + c) |> d",
            "(a + b) >> c >> d",
            "a >> b + (c |> d)",
        ]
        .into_iter()
        .cycle(),
    ) {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut rule = |number: usize| {
            Toy::random(
                number,
                99 - number as u16,
                Vec::from_iter(Some(random.random_range(0..4)).filter(|&port| port > 0)),
                random,
            )
        };
        let files: Vec<Vec<Toy>> = (0..4)
            .map(|file| (0..3).map(|at| rule(file * 10 + at)).collect())
            .collect();
        let flows: Vec<String> = files
            .iter()
            .map(|rules| rules.iter().map(Toy::text).collect())
            .collect();
        let ((found, rules), mut switch, mut met) = (
            composed(text, &flows),
            Switch::described(Dpid(1), "s".into()),
            BTreeSet::new(),
        );
        switch.set_rules(rules);
        for address in ADDRESSES {
            let expected = run(
                &expression::parse(text).unwrap().0,
                &files,
                address,
                &mut met,
            )
            .unwrap_or_default();
            let way = traces(
                &switch,
                &shape::ORDINARY
                    .clone()
                    .with(Field::Ipv4Dst, 0x0a00_0000 | u128::from(address)),
            )
            .remove(0);
            let copies: BTreeSet<_> = way
                .emissions
                .iter()
                .map(|copy| (copy.port.0 as u8, copy.header.get(Field::Ipv4Dst) as u8))
                .collect();
            assert!(
                way.unmodelled.is_none() && copies == expected,
                "{text}\n{}{address}: {copies:?}, not {expected:?}",
                flows.join("\n")
            );
            compared += copies.len();
        }
        let blamed = |kind| {
            BTreeSet::from_iter(
                found
                    .iter()
                    .filter(|finding| finding.kind == kind)
                    .map(|finding| number(finding.rule.as_ref().unwrap())),
            )
        };
        let taker = |file: usize, address| files[file].iter().find(|rule| rule.has(address));
        let sides = || {
            ADDRESSES.flat_map(|address| {
                [(0, 1), (1, 0)].map(|(own, other)| (taker(own, address), taker(other, address)))
            })
        };
        let alive: BTreeSet<usize> = ADDRESSES
            .filter_map(|address| Some(taker(1, address)?.number))
            .collect();
        if text == "a >> b" {
            assert_eq!(
                blamed(Kind::FunctionConflict),
                &alive - &met,
                "{}",
                flows.join("\n")
            );
        } else if text == "a + b" {
            assert_eq!(
                blamed(Kind::OneSided),
                sides()
                    .filter_map(|(own, other)| other.is_none().then_some(own?.number))
                    .collect()
            );
            let drops_alone = |(own, other): (Option<&Toy>, Option<&Toy>)| {
                (own?.outputs.is_empty() && !other?.outputs.is_empty()).then_some(own?.number)
            };
            assert_eq!(
                blamed(Kind::Contradiction),
                sides().filter_map(drops_alone).collect()
            );
        } else if text == "a |> b" {
            let overridden = found
                .iter()
                .filter(|finding| finding.message.contains("|>"))
                .map(|finding| number(finding.rule.as_ref().unwrap()));
            assert_eq!(overridden.collect::<BTreeSet<_>>(), &alive - &met);
        }
        seen.extend(found.iter().map(|finding| finding.kind));
    }
    assert!(compared > 1000);
    assert_each_occurs(
        &seen,
        &[Kind::FunctionConflict, Kind::OneSided, Kind::Contradiction],
    );
}

#[test]
fn a_nat_ahead_of_a_filter_defeats_it() {
    let nat = "priority=2,ip,nw_src=192.168.0.0/16 actions=mod_nw_src:203.0.113.1\npriority=1,ip actions=goto_table:1";
    let filter = "priority=2,ip,nw_src=192.168.0.7 actions=drop\npriority=1,ip actions=output:2";
    let (found, _) = composed("a >> b", &[nat.into(), filter.into()]);
    let [finding] = &found[..] else {
        panic!("{found:?}")
    };
    assert_eq!(
        (finding.kind, finding.severity),
        (Kind::FunctionConflict, Severity::Error)
    );
    assert_eq!(
        (
            &finding.rule.as_ref().unwrap().matches[..],
            &finding.related[0].matches[..]
        ),
        ("ip,nw_src=192.168.0.7", "ip,nw_src=192.168.0.0/16")
    );
    assert!(
        composed("b >> a", &[nat.into(), filter.into()])
            .0
            .is_empty()
    );
}
