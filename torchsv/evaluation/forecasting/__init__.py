"""Looking ahead from a fit, and carrying it over new days without a refit.

A forecast of the returns y after day T averages over all that is unknown, the parameters θ and the state x_T:

    p(y_{T+1:T+h} | y_{1:T}) = ∫ p(y_{T+1:T+h} | x_T, θ) p(x_T, θ | y_{1:T}) dx_T dθ.

The draws of θ and x_T are those of the fit or, once days have been added, those of `evaluation.tracking`.

    forecast     `Forecast`: the moments, bands and risk of scenarios that are simulated from them
    covariances  its covariances, which keep their factor form until a matrix is asked for
    stress       the first day's scenarios, given a move of some assets
    portfolio    weights, or positions in money, and what they earn along a path
    risk         value at risk and expected shortfall, their errors, and each asset's part
    book         `Book`: those figures for positions in money
    updating     the daily job: a fit and new rows give a fit that ends later
    continuity   the checks that the new rows do continue the fit's data
"""
