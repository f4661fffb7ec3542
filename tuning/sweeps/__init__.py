"""Many runs from one small file.

`planning` turns the file into trials, `store` keeps them in the sweep folder, `running` trains them
and `results` sums them up. Only `running` imports Ray.
"""
