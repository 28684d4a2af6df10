#align(center, {
  let body = table(
    columns: 3,
    align: (x, y) => if x == 0 { left } else { center },
    stroke: none,
    column-gutter: 0.6em,
    inset: (x: 0.3em, y: 0.32em),
    table.header(
      table.hline(stroke: 0.05em),
      table.cell(colspan: 3, inset: 0pt, block(height: 0.2em)),
      table.hline(stroke: 0.05em),
      table.cell(colspan: 3, inset: 0pt, block(height: 0.2em)),
      [], table.cell(colspan: 2)[Wage],
      table.hline(start: 1, end: 3, stroke: 0.03em),
      [], [(1)], [(2)],
    ),
    table.cell(colspan: 3, inset: 0pt, block(height: 0.2em)),
    table.hline(stroke: 0.05em),
    table.cell(colspan: 3, inset: 0pt, block(height: 0.2em)),
    [$x$], [1.48\*\*\* (0.05)], [1.48\*\*\* (0.05)],
    [x2], [−0.29\*\*\* (0.05)], [−0.29\*\*\* (0.05)],
    [$x$#super[2];], [−0.03 (0.03)], [−0.03 (0.03)],
    [region \= north], [0.09 (0.14)], [0.09 (0.14)],
    [region \= south], [0.37\*\*\* (0.14)], [0.37\*\*\* (0.14)],
    [region \= west], [0.06 (0.14)], [0.06 (0.14)],
    [$x$ × x2], [0.02 (0.04)], [0.02 (0.05)],
    [\[Preferred\]], [], [✓],
    table.cell(colspan: 3, inset: 0pt, block(height: 0.6em)),
    [Standard errors], [IID], [Heteroskedasticity\-robust],
    [Observations], [1,966], [1,966],
    [R²], [0.4672], [0.4672],
    [Within R²], [0.3716], [0.3716],
    table.cell(colspan: 3, inset: 0pt, block(height: 0.6em)),
    [Firm fixed effects (32)], [✓], [✓],
    [z1 slopes by Firm (32)], [✓], [✓],
    table.cell(colspan: 3, inset: 0pt, block(height: 0.2em)),
    table.hline(stroke: 0.05em),
    table.cell(colspan: 3, inset: 0pt, block(height: 0.2em)),
    table.hline(stroke: 0.05em),
  )
  block(below: 0.6em, body)
  layout(area => block(width: measure(body, width: area.width).width, {
    set align(left)
    set text(size: 0.85em)
    ([_Notes:_ Standard errors in parentheses.], [\*\*\* p \< 0.01, \*\* p \< 0.05, \* p \< 0.1], [Simulated data.],).join(linebreak())
  }))
})
