from benchmarks.solvers import main

main()
