package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const memoryBudgetMiB = 512

func median(figures []float64) float64 {
	sorted := slices.Sorted(slices.Values(figures))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// samples holds the runs of several figures.
type samples map[string][]float64

func (s samples) add(name string, figure float64) { s[name] = append(s[name], figure) }
func (s samples) median(name string) float64      { return median(s[name]) }

func number(figure float64) string {
	if figure >= 100 {
		return strconv.FormatFloat(figure, 'f', 0, 64)
	}
	return strconv.FormatFloat(figure, 'g', 3, 64)
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func table(title string, columns ...string) {
	fmt.Println()
	row(append([]string{title}, columns...)...)
	fmt.Println("|---" + strings.Repeat("|--:", len(columns)) + "|")
}

func scaleTable(title string) { table(title, "Measured", "Target") }

func verdict(target string, met bool) string {
	if !met {
		return target + " **missed**"
	}
	return target
}

func note(what string, figure float64) { row(what, number(figure), "") }

func atMost(what string, figure, most float64) {
	row(what, number(figure), verdict("≤ "+number(most), figure <= most))
}

func atLeast(what string, figure, least float64) {
	row(what, number(figure), verdict("≥ "+number(least), figure >= least))
}

func peakMemory(mebibytes float64) { atMost("Peak anonymous memory, MiB", mebibytes, memoryBudgetMiB) }
