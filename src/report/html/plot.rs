//! The plots of a page, as SVG.

use super::series::{Bucket, Series};
use crate::metrics::CapacityFigures;
use crate::report::load::{Quantity, Search, Step};
use plotters::prelude::*;
use std::ops::Range;

const SIZE: (u32, u32) = (460, 230);
const INK: RGBColor = RGBColor(0x1f, 0x5f, 0xa8);
const ALARM: RGBColor = RGBColor(0xb3, 0x26, 0x1e);
const GRID: RGBColor = RGBColor(0xe4, 0xe7, 0xeb);
const BARS: usize = 40;

pub struct Plot {
    pub title: String,
    pub svg: String,
}

pub enum Shape {
    /// With a dot at each point, if they are few.
    Line(Vec<(f64, f64)>),
    /// Each from where to where, and how high.
    Bars(Vec<(Range<f64>, f64)>),
    /// The same, of something bad.
    Alarms(Vec<(Range<f64>, f64)>),
}

impl Shape {
    fn corners(&self) -> Vec<(f64, f64)> {
        match self {
            Self::Line(points) => points.clone(),
            Self::Bars(bars) | Self::Alarms(bars) => {
                bars.iter().flat_map(|(x, y)| [(x.start, 0.0), (x.end, *y)]).collect()
            }
        }
    }
}

/// Never empty, and with room at its ends unless that is zero.
fn extent(values: impl Iterator<Item = f64>, room: f64) -> Option<Range<f64>> {
    let (low, high) = values
        .filter(|value| value.is_finite())
        .map(|value| (value, value))
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
    let margin = if high - low > high.abs() * 1e-9 {
        (high - low) * room
    } else if high == 0.0 {
        1.0
    } else {
        high.abs() * 0.1
    };
    Some(if low == 0.0 { 0.0 } else { low - margin }..high + margin)
}

fn label(value: &f64) -> String {
    let digits = format!("{value:.4}");
    digits.trim_end_matches('0').trim_end_matches('.').to_owned()
}

impl Plot {
    /// Nothing if there is nothing to draw. The texts are ours, never a peer's.
    pub fn new(title: &str, [x_name, y_name]: [&str; 2], shapes: &[Shape]) -> Option<Self> {
        let corners: Vec<(f64, f64)> = shapes.iter().flat_map(Shape::corners).collect();
        let (xs, ys) = (
            extent(corners.iter().map(|at| at.0), 0.02)?,
            extent(corners.iter().map(|at| at.1), 0.08)?,
        );
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            let mut builder = ChartBuilder::on(&area);
            let mut chart = builder
                .margin(8)
                .margin_right(18)
                .x_label_area_size(36)
                .y_label_area_size(62)
                .build_cartesian_2d(xs, ys)
                .ok()?;
            let mut mesh = chart.configure_mesh();
            mesh.x_desc(x_name)
                .y_desc(y_name)
                .x_labels(6)
                .y_labels(5)
                .max_light_lines(0)
                .bold_line_style(GRID);
            mesh.x_label_formatter(&label)
                .y_label_formatter(&label)
                .label_style(("sans-serif", 14))
                .draw()
                .ok()?;
            for shape in shapes {
                match shape {
                    Shape::Line(points) => chart.draw_series(
                        LineSeries::new(points.clone(), INK.filled())
                            .point_size(if points.len() <= 100 { 2 } else { 0 }),
                    ),
                    Shape::Bars(bars) | Shape::Alarms(bars) => {
                        let colour = if matches!(shape, Shape::Bars(_)) { INK } else { ALARM };
                        let bars = bars.iter().filter(|bar| bar.1 > 0.0);
                        chart.draw_series(bars.map(|(x, y)| {
                            Rectangle::new([(x.start, 0.0), (x.end, *y)], colour.filled())
                        }))
                    }
                }
                .ok()?;
            }
            area.present().ok()?;
        }
        Some(Self {
            title: title.to_owned(),
            svg: svg.replace(" xmlns=\"http://www.w3.org/2000/svg\"", ""),
        })
    }
}

pub fn of_series(series: &Series) -> Vec<Plot> {
    let (width, millis) =
        (series.bucket_seconds(), |span: crate::time::Span| span.as_micros_f64() / 1e3);
    // From each bucket's least delay to its most, so that no spike is averaged away.
    let ranges = series
        .buckets
        .iter()
        .enumerate()
        .filter_map(|(index, bucket)| Some((index as f64 * width, bucket.delay?)));
    let mut line: Vec<(f64, f64)> =
        ranges.flat_map(|(time, range)| range.map(|delay| (time, millis(delay)))).collect();
    line.dedup();
    let per_bar = series.buckets.len().div_ceil(BARS).max(1);
    let loss = series.buckets.chunks(per_bar).enumerate().map(|(index, buckets)| {
        let (start, all) = (
            (index * per_bar) as f64 * width,
            buckets.iter().copied().fold(Bucket::default(), Bucket::joined),
        );
        (
            start..start + buckets.len() as f64 * width * 0.9,
            100.0 * all.lost as f64 / all.sent.max(1) as f64,
        )
    });
    let delays: Vec<f64> = series.delays.iter().copied().map(millis).collect();
    let histogram = extent(delays.iter().copied(), 0.001).map(|Range { start, end }| {
        let (step, mut shares) = ((end - start) / BARS as f64, [0.0; BARS]);
        delays.iter().for_each(|delay| {
            shares[(((delay - start) / step) as usize).min(BARS - 1)] += 100.0 / delays.len() as f64
        });
        let left = |index: usize| start + index as f64 * step;
        shares
            .into_iter()
            .enumerate()
            .map(|(index, share)| (left(index)..left(index) + step * 0.9, share))
            .collect()
    });
    let plots = [
        Plot::new("Delay over time", ["seconds", "ms"], &[Shape::Line(line)]),
        Plot::new("Loss over time", ["seconds", "% lost"], &[Shape::Alarms(loss.collect())]),
        Plot::new(
            "Distribution of delay",
            ["ms", "% of packets"],
            &[Shape::Bars(histogram.unwrap_or_default())],
        ),
    ];
    plots.into_iter().flatten().collect()
}

pub fn of_capacity(figures: &CapacityFigures) -> Vec<Plot> {
    let (mut rates, mut losses, mut delays) = (Vec::new(), Vec::new(), Vec::new());
    for row in &figures.sub_intervals {
        let (seconds, end) = (row.duration_us / 1e6, f64::from(row.number) * row.duration_us / 1e6);
        let span = end - seconds * 0.95..end - seconds * 0.05;
        rates.push((span.clone(), row.ip_mbps));
        losses.push((span, 100.0 * row.loss_ratio.unwrap_or(0.0)));
        delays.extend(row.delay_variation_us.map(|spread| (end - seconds / 2.0, spread.max / 1e3)));
    }
    let plots = [
        Plot::new("Capacity search", ["seconds", "Mbit/s at the IP layer"], &[Shape::Bars(rates)]),
        Plot::new("Loss over time", ["seconds", "% lost"], &[Shape::Alarms(losses)]),
        Plot::new("Most delay above the least", ["seconds", "ms"], &[Shape::Line(delays)]),
    ];
    plots.into_iter().flatten().collect()
}

pub fn of_search(search: &Search) -> Vec<Plot> {
    let mut steps: Vec<&Step> = search.steps.iter().collect();
    steps.sort_by_key(|step| step.offered);
    let line = |pick: &dyn Fn(&Step) -> Option<f64>| {
        Shape::Line(
            steps.iter().filter_map(|step| Some((step.offered as f64, pick(step)?))).collect(),
        )
    };
    let offered = if search.quantity == Quantity::Capacity {
        "connections".to_owned()
    } else {
        format!("{} offered", search.unit)
    };
    let delays = [
        line(&|step| Some(step.delay_us?.median / 1e3)),
        line(&|step| Some(step.delay_us?.p99 / 1e3)),
    ];
    let plots = [
        Plot::new("Achieved", [&offered, search.unit], &[line(&|step| Some(step.achieved))]),
        Plot::new(
            "Loss",
            [&offered, "% lost"],
            &[line(&|step| Some(100.0 * step.lost as f64 / step.sent.max(1) as f64))],
        ),
        Plot::new("Delay: median and 99th percentile", [&offered, "ms"], &delays),
    ];
    plots.into_iter().flatten().collect()
}
