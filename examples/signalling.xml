<?xml version="1.0" encoding="UTF-8"?>
<!-- A made-up cascade for signalling.py. Each species is a fraction of its protein's total. -->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="cascade">
    <listOfCompartments>
      <compartment id="cell" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="receptor" compartment="cell" initialConcentration="1"/>
      <species id="active_receptor" compartment="cell" initialConcentration="0"/>
      <species id="kinase" compartment="cell" initialConcentration="1"/>
      <species id="active_kinase" compartment="cell" initialConcentration="0"/>
      <species id="target" compartment="cell" initialConcentration="1"/>
      <species id="active_target" compartment="cell" initialConcentration="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="receptors" value="1"/>
      <parameter id="kinases" value="2"/>
      <parameter id="targets" value="5"/>
      <parameter id="k_bind" value="0.8"/>
      <parameter id="k_internalise" value="0.12"/>
      <parameter id="k_activate" value="1.5"/>
      <parameter id="k_deactivate" value="0.6"/>
      <parameter id="k_phosphorylate" value="0.3"/>
      <parameter id="k_dephosphorylate" value="0.25"/>
      <parameter id="signal" constant="false"/>
    </listOfParameters>
    <listOfRules>
      <assignmentRule variable="signal">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>targets</ci><ci>active_target</ci></apply>
        </math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="binding" reversible="false">
        <listOfReactants><speciesReference species="receptor"/></listOfReactants>
        <listOfProducts><speciesReference species="active_receptor"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_bind</ci><ci>receptor</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="internalisation" reversible="false">
        <listOfReactants><speciesReference species="active_receptor"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_internalise</ci><ci>active_receptor</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="activation" reversible="false">
        <listOfReactants><speciesReference species="kinase"/></listOfReactants>
        <listOfProducts><speciesReference species="active_kinase"/></listOfProducts>
        <listOfModifiers><modifierSpeciesReference species="active_receptor"/></listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_activate</ci><ci>receptors</ci><ci>active_receptor</ci><ci>kinase</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="deactivation" reversible="false">
        <listOfReactants><speciesReference species="active_kinase"/></listOfReactants>
        <listOfProducts><speciesReference species="kinase"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_deactivate</ci><ci>active_kinase</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="phosphorylation" reversible="false">
        <listOfReactants><speciesReference species="target"/></listOfReactants>
        <listOfProducts><speciesReference species="active_target"/></listOfProducts>
        <listOfModifiers><modifierSpeciesReference species="active_kinase"/></listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_phosphorylate</ci><ci>kinases</ci><ci>active_kinase</ci><ci>target</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="dephosphorylation" reversible="false">
        <listOfReactants><speciesReference species="active_target"/></listOfReactants>
        <listOfProducts><speciesReference species="target"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_dephosphorylate</ci><ci>active_target</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
