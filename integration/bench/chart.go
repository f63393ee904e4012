package main

import (
	"fmt"
	"strings"
)

// charted has the row in which cdmifs does worst, too.
var charted = []comparison{randomWrite, randomRead, treeWrite, secondWrite, secondAdds, treeStored}

// drawChart returns an SVG with a panel of bars for each row. Each panel has its own scale, from zero.
func drawChart(systems []system, results samples) string {
	const columns, panelWidth, panelHeight, top, labelWidth, barWidth, rowHeight = 3, 290, 140, 12, 76, 160, 20
	var svg strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	width, height := columns*panelWidth+top, (len(charted)+columns-1)/columns*panelHeight+top+rowHeight
	add(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12" fill="#24292f">`, width, height)
	add(`<title>cdmifs beside its peers</title><rect width="100%%" height="100%%" fill="#fff"/>`)
	for i, c := range charted {
		x, y, most := top+i%columns*panelWidth, top+i/columns*panelHeight+rowHeight/2, 0.0
		for _, sys := range systems {
			most = max(most, results.median(c.work+sys.name))
		}
		add(`<text x="%d" y="%d" font-weight="bold" font-size="13">%s</text>`, x, y, c.work)
		for _, sys := range systems {
			figure, colour := results.median(c.work+sys.name), "#afb8c1"
			if y += rowHeight; sys.name == cdmifs.name {
				colour = "#0969da"
			}
			length := max(1, int(barWidth*figure/most))
			add(`<text x="%d" y="%d">%s</text><rect x="%d" y="%d" width="%d" height="14" fill="%s"/><text x="%d" y="%[2]d">%[9]s</text>`,
				x, y, sys.name, x+labelWidth, y-11, length, colour, x+labelWidth+length+5, number(figure))
		}
	}
	add(`<text x="%d" y="%d" fill="#57606a">Shorter is better. Writes are timed until they are durable.</text></svg>`, top, height-rowHeight/2)
	return svg.String()
}
