//! Line and bar charts as SVG. The viewer's fonts draw the text, so none is needed here.

use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::text::{microseconds, replace_forbidden, si};

const SIZE: (u32, u32) = (560, 340);
const FONT: &str = "sans-serif";
/// Okabe and Ito's colours, which people with colour blindness can tell apart, and a few more.
const COLOURS: [RGBColor; 10] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(110, 110, 110),
    RGBColor(120, 60, 160),
    RGBColor(150, 140, 20),
    RGBColor(0, 0, 0),
];
const LEGEND_ROW_PX: i32 = 18;
const BARS_LABELLED_MAX: usize = 8;

pub(super) type DrawError = DrawingAreaErrorKind<std::io::Error>;
type Area<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;
type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// What the vertical axis measures.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scale {
    Amount,
    /// From 0 to 1, shown in percent.
    Share,
    /// On a logarithmic axis.
    Microseconds,
}

/// The horizontal axis. A point's x is a number, or a position in the list of names.
pub(super) enum Across {
    /// Lines over time, with named moments.
    Seconds(Vec<(f64, String)>),
    /// Lines with dots over the number of replicas.
    Replicas,
    /// Lines with dots over names.
    Steps(Vec<String>),
    /// A group of bars over each name.
    Groups(Vec<String>),
}

pub(super) struct Series {
    pub(super) name: String,
    /// A position in the palette.
    pub(super) colour: usize,
    pub(super) points: Vec<(f64, f64)>,
}

pub(super) struct Chart {
    pub(super) title: String,
    pub(super) scale: Scale,
    pub(super) across: Across,
    pub(super) series: Vec<Series>,
}

impl Series {
    fn colour(&self) -> RGBColor {
        COLOURS[self.colour % COLOURS.len()]
    }
}

fn shorten(name: &str, chars_max: usize) -> String {
    match name.char_indices().nth(chars_max) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.to_owned(),
    }
}

impl Chart {
    pub(super) fn svg(&self) -> Result<String, DrawError> {
        let mut svg = String::new();
        let (places, legend_px) = self.legend_places();
        let area =
            SVGBackend::with_string(&mut svg, (SIZE.0, SIZE.1 + legend_px)).into_drawing_area();
        area.fill(&WHITE)?;
        let (upper, lower) = area.split_vertically(SIZE.1);
        self.draw(&upper)?;
        for (series, (x, y)) in self.series.iter().zip(places) {
            lower.draw(&Rectangle::new(
                [(x, y), (x + 12, y + 12)],
                series.colour().filled(),
            ))?;
            lower.draw(&Text::new(
                shorten(&series.name, 40),
                (x + 17, y + 1),
                (FONT, 15),
            ))?;
        }
        area.present()?;
        drop((area, upper, lower));
        // The backend escapes markup, and passes everything else on.
        Ok(replace_forbidden(&svg))
    }

    /// Where each series is named under the plot, and the height that this takes.
    fn legend_places(&self) -> (Vec<(i32, i32)>, u32) {
        let (mut x, mut y) = (60, 0);
        let places = self.series.iter().map(|series| {
            let width = 34 + 7 * shorten(&series.name, 40).chars().count() as i32;
            if x + width > SIZE.0 as i32 {
                (x, y) = (60, y + LEGEND_ROW_PX);
            }
            x += width;
            (x - width, y)
        });
        (places.collect(), (y + LEGEND_ROW_PX + 4) as u32)
    }

    fn height_of(&self, value: f64) -> f64 {
        if self.scale == Scale::Microseconds {
            value.max(1.0).log10()
        } else {
            value
        }
    }

    fn ranges(&self) -> (std::ops::Range<f64>, std::ops::Range<f64>) {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let heights = || points().map(|point| self.height_of(point.1));
        let right = points().map(|point| point.0).fold(0.0, f64::max);
        let top = heights().fold(0.0, f64::max);
        let across = match &self.across {
            Across::Seconds(_) => 0.0..right.max(0.001),
            Across::Replicas => points().map(|p| p.0).fold(right, f64::min) - 0.5..right + 0.5,
            Across::Steps(names) | Across::Groups(names) => -0.5..names.len().max(1) as f64 - 0.5,
        };
        let up = match self.scale {
            Scale::Amount => 0.0..(1.12 * top).max(1.0),
            Scale::Share => 0.0..(1.12 * top).max(0.01),
            Scale::Microseconds => heights().fold(top, f64::min).floor()..top.floor() + 1.0,
        };
        (across, up)
    }

    fn label_across(&self, x: f64) -> String {
        let whole = (x - x.round()).abs() < 1e-6;
        match &self.across {
            Across::Seconds(_) => format!("{} s", si(x)),
            Across::Replicas if whole => format!("{x:.0}"),
            Across::Steps(names) | Across::Groups(names) if whole => {
                let name = names.get(x.round() as usize).map_or("", String::as_str);
                shorten(name, (60 / names.len().max(1)).max(3))
            }
            _ => String::new(),
        }
    }

    fn label_up(&self, y: f64) -> String {
        match self.scale {
            Scale::Amount => si(y),
            Scale::Share => format!("{}%", si(100.0 * y)),
            Scale::Microseconds if (y - y.round()).abs() > 1e-6 => String::new(),
            Scale::Microseconds => microseconds(10f64.powf(y)),
        }
    }

    fn draw(&self, area: &Area<'_>) -> Result<(), DrawError> {
        let (across, up) = self.ranges();
        let (labels_across, caption) = match &self.across {
            Across::Seconds(_) => (8, ""),
            Across::Replicas => (
                ((across.end - across.start) as usize + 1).min(22),
                "replicas",
            ),
            Across::Steps(names) | Across::Groups(names) => ((names.len() + 1).min(22), ""),
        };
        let labels_up = match self.scale {
            Scale::Microseconds => (up.end - up.start) as usize + 1,
            _ => 8,
        };
        let mut plot = ChartBuilder::on(area)
            .caption(shorten(&self.title, 70), (FONT, 18))
            .margin(10)
            .margin_right(24)
            .x_label_area_size(if caption.is_empty() { 24 } else { 38 })
            .y_label_area_size(56)
            .build_cartesian_2d(across, up.clone())?;
        plot.configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .x_labels(labels_across)
            .y_labels(labels_up)
            .x_label_formatter(&|x| self.label_across(*x))
            .y_label_formatter(&|y| self.label_up(*y))
            .x_desc(caption)
            .label_style((FONT, 15))
            .draw()?;
        if let Across::Seconds(moments) = &self.across {
            for (x, name) in moments {
                plot.draw_series(LineSeries::new(
                    [(*x, up.start), (*x, up.end)],
                    BLACK.mix(0.35),
                ))?;
                let label = Text::new(shorten(name, 12), (4, 2), (FONT, 15));
                plot.draw_series([EmptyElement::at((*x, up.end)) + label])?;
            }
        }
        (0..self.series.len()).try_for_each(|index| self.draw_series(&mut plot, index))
    }

    fn draw_series(&self, plot: &mut Plot<'_, '_>, index: usize) -> Result<(), DrawError> {
        let points = self.series[index]
            .points
            .iter()
            .map(|&(x, y)| (x, self.height_of(y)));
        let colour = self.series[index].colour();
        if let Across::Groups(_) = self.across {
            let width = 0.8 / self.series.len() as f64;
            let bars = points.map(|(x, y)| (x - 0.4 + width * index as f64, y));
            plot.draw_series(bars.clone().map(|(left, y)| {
                Rectangle::new([(left, 0.0), (left + 0.9 * width, y)], colour.filled())
            }))?;
            // A figure over each bar, where they fit. It also shows a bar of no height.
            if self.series.iter().map(|it| it.points.len()).sum::<usize>() <= BARS_LABELLED_MAX {
                let above = TextStyle::from((FONT, 15)).pos(Pos::new(HPos::Center, VPos::Bottom));
                plot.draw_series(bars.map(|(left, y)| {
                    let label = Text::new(self.label_up(y), (0, -2), above.clone());
                    EmptyElement::at((left + 0.45 * width, y)) + label
                }))?;
            }
            return Ok(());
        }
        plot.draw_series(LineSeries::new(points.clone(), colour.stroke_width(2)))?;
        if !matches!(self.across, Across::Seconds(_)) {
            plot.draw_series(points.map(|point| Circle::new(point, 3, colour.filled())))?;
        }
        Ok(())
    }
}
