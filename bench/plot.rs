//! Time and memory against the number of rules, on logarithmic axes.

use std::fmt::Write;

use crate::measure::Cost;

const SERIES: [(&str, &str, &str); 2] = [
    ("plan --json", "#1660d0", "none"),
    ("check --json", "#d1490a", "7 4"),
];

/// Each point is a number of rules, and the costs of planning and of checking them.
pub fn svg(points: &[(usize, [Cost; 2])]) -> String {
    let mut svg =
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 320" font-family="sans-serif" font-size="13">
<rect width="800" height="320" fill="white"/>
"#
        .to_owned();
    panel(&mut svg, points, 60.0, ("seconds", -2), |cost| cost.seconds).unwrap();
    panel(&mut svg, points, 460.0, ("peak memory, MB", 0), |cost| {
        cost.megabytes
    })
    .unwrap();
    svg + "</svg>\n"
}

/// The horizontal position of a number of rules, in a panel that starts at `left`.
fn x(left: f64, rules: f64) -> f64 {
    left + 100.0 * (rules.log10() - 3.0)
}

/// The vertical position of a value, in a panel whose axis starts at ten to the power of `lowest`.
fn y(lowest: i32, value: f64) -> f64 {
    270.0 - 78.0 * (value.log10() - f64::from(lowest))
}

/// Both axes span three decades. `lowest` is the exponent at the bottom.
fn panel(
    svg: &mut String,
    points: &[(usize, [Cost; 2])],
    left: f64,
    (title, lowest): (&str, i32),
    of: fn(&Cost) -> f64,
) -> std::fmt::Result {
    writeln!(
        svg,
        r#"<text x="{left}" y="20" font-weight="bold">{title}</text>"#
    )?;
    writeln!(
        svg,
        r#"<text x="{}" y="310" text-anchor="middle">rules, on 45 switches</text>"#,
        left + 150.0
    )?;
    for (decade, label) in (0..).zip(["1,000", "10,000", "100,000", "1,000,000"]) {
        let value = 10f64.powi(lowest + decade);
        let across = x(left, 10f64.powi(3 + decade));
        let up = y(lowest, value);
        writeln!(
            svg,
            r##"<path d="M{across:.0} 36V270M{left} {up:.0}h300" stroke="#d9dee5"/>"##
        )?;
        writeln!(
            svg,
            r#"<text x="{across:.0}" y="290" text-anchor="middle">{label}</text>"#
        )?;
        writeln!(
            svg,
            r#"<text x="{}" y="{:.0}" text-anchor="end">{value}</text>"#,
            left - 8.0,
            up + 4.0
        )?;
    }
    for (at, (name, colour, dashes)) in SERIES.into_iter().enumerate() {
        let places = points.iter().map(|(rules, costs)| {
            format!(
                "{:.1},{:.1} ",
                x(left, *rules as f64),
                y(lowest, of(&costs[at]))
            )
        });
        let line = format!(
            r#"fill="none" stroke="{colour}" stroke-width="2.5" stroke-dasharray="{dashes}""#
        );
        let row = 54 + 18 * at;
        writeln!(
            svg,
            r#"<polyline points="{}" {line}/>"#,
            places.collect::<String>()
        )?;
        writeln!(
            svg,
            r#"<path d="M{} {row}h28" {line}/><text x="{}" y="{}">{name}</text>"#,
            left + 10.0,
            left + 44.0,
            row + 4
        )?;
    }
    Ok(())
}
