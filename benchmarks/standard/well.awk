# A program with a fold at H = 0.385 depth^1.5. It writes one row for each step.
BEGIN {
    x = 1
    if ((getline line < "restart.in") > 0) x = line + 0
    getline line < "forcing.csv"
    print "x" > "output.csv"
    for (step = 0; step < steps; step++) {
        if ((getline line < "forcing.csv") > 0) { split(line, row, ","); H = row[2] }
        x += speed * (depth * x - x ^ 3 - H)
        printf "%.17g\n", x > "output.csv"
    }
    printf "%.17g\n", x > "restart.out"
}
