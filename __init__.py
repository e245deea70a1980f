"""Radio-impairment models in NumPyro, with receivers and references that read them.

    import carrierzoo as cz

Each name is imported when it is first used. `__init__.pyi` lists them, for editors too.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
